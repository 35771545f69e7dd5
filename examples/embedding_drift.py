"""Watch a pretrained text encoder's embeddings for drift, and see which texts cause it.

It needs the extra `pretrained`. With --quick a tiny untrained encoder stands in, with no download.
"""

import argparse
import random
from pathlib import Path

import lightning.pytorch as pl
import transformers
from torch.utils.data import DataLoader

import flowlayers as fl
from flowlayers import metrics, plots

FALSE_ALARMS = 0.05  # the chance of any in the whole week, if nothing drifts
WEEK = {"Monday": 0, "Tuesday": 0, "Wednesday": 0.03, "Thursday": 0.1, "Friday": 0.25}
MODEL = "sentence-transformers/all-MiniLM-L6-v2"
GOODS = "kettle, lamp, jacket, backpack, keyboard, blender, tent, mirror, sofa, drill, helmet, rug"
OPENINGS = "Hello., Good morning., Quick question:, Sorry to bother you., Hi there!, Urgent:"
ENDINGS = "Thanks., Please advise., What can I do?, Kind regards., Any news?, Call me back."
USUAL = (
    "My {} has not arrived after {} days.",
    "Can I return the {} that I bought {} days ago?",
    "The {} came with {} scratches.",
    "Is there a discount on the {} if I order {}?",
    "Will the {} be back in stock within {} weeks?",
)
NEW = ("My card was charged {1} times for one {0}.", "Paying for the {} fails with error {}.")


def messages(count, share_new):
    """Made-up messages to a shop, some of which are about a new fault in its payments."""
    goods, openings, endings = (words.split(", ") for words in (GOODS, OPENINGS, ENDINGS))
    for _ in range(count):
        template = random.choice(NEW if random.random() < share_new else USUAL)
        text = template.format(random.choice(goods), random.randint(2, 30))
        yield f"{random.choice(openings)} {text} {random.choice(endings)}"


def encoder(quick):
    if not quick:
        tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
        return tokenizer, transformers.AutoModel.from_pretrained(MODEL)
    sizes = {"hidden_size": 24, "num_hidden_layers": 1, "intermediate_size": 24, "vocab_size": 384}
    return transformers.ByT5Tokenizer(), transformers.BertModel(transformers.BertConfig(**sizes))


class Monitor(pl.LightningModule):
    def __init__(self, tokenizer, model, reference):
        super().__init__()
        self.tokenizer, self.model = tokenizer, model.eval().requires_grad_(False)
        self.reference = self(reference)
        self.test = metrics.TwoSampleTest(self.reference, permutations=999)

    def forward(self, texts):
        tokens = self.tokenizer(list(texts), padding=True, return_tensors="pt").to(self.device)
        states, mask = self.model(**tokens).last_hidden_state, tokens["attention_mask"][..., None]
        return (states * mask).sum(1) / mask.sum(1)

    def validation_step(self, texts):
        self.test.update(self(texts))

    def on_validation_epoch_end(self):
        self.result = self.test.compute()
        self.log_dict({name: self.result[name] for name in ("p_value", "effect_size")})
        self.test.reset()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default="outputs")
    parser.add_argument("--quick", action="store_true", help="a few rows only")
    options = parser.parse_args()
    pl.seed_everything(0)

    rows = 60 if options.quick else 400
    monitor = Monitor(*encoder(options.quick), list(messages(rows, 0)))
    logger = pl.loggers.CSVLogger(options.output, "embedding_drift")
    trainer = pl.Trainer(devices=1, logger=logger, enable_progress_bar=False, inference_mode=False)
    level = FALSE_ALARMS / len(WEEK)  # The smallest p-value, 1 / 1000, must be below it.
    for day, share in WEEK.items():
        texts = list(messages(rows, share))
        (logs,) = trainer.validate(monitor, DataLoader(texts, 64), verbose=False)
        alarm = ", alarm" if logs["p_value"] <= level else ""
        print(f"{day}: p = {logs['p_value']:.3f}, effect size {logs['effect_size']:.4f}{alarm}")
    print("Friday's texts that the reference lacks most:")
    for row in monitor.result["particle_scores"].argsort()[:5]:
        print("  ", texts[row])

    today, reference = monitor(texts).cpu(), monitor.reference
    ratio_map = fl.DensityRatioPreservingMap(today.shape[1], 2).fit(today, reference)
    print(f"They differ in {ratio_map.directions_found} direction(s).")
    options.output.mkdir(parents=True, exist_ok=True)
    figure = plots.scatter(ratio_map(today).detach(), ratio_map(reference).detach())
    figure.savefig(options.output / "embedding_drift.png")


if __name__ == "__main__":
    main()
