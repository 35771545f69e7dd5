"""A hierarchical model, eight schools: one form is reliable, and the other says that it is not."""

import argparse
import warnings
from pathlib import Path

import torch
from lightning.fabric import Fabric
from torch.distributions import HalfCauchy, Normal, constraints

import flowlayers as fl

# The effect of coaching on test scores in each school, and its standard error (Rubin, 1981).
EFFECTS = [28.0, 8, -3, 7, -1, 1, 18, 12]
ERRORS = [15.0, 10, 16, 11, 9, 11, 10, 18]


def model(device, centred):
    """The log-density. Every variable has the particles as its first axis."""
    effects, errors = (torch.tensor(data, device=device) for data in (EFFECTS, ERRORS))

    scale_prior = HalfCauchy(torch.tensor(5.0, device=device))

    def log_density(values):
        mu, tau, schools = values["mu"], values["tau"], values["schools"]
        if centred:
            prior, theta = Normal(mu[:, None], tau[:, None]), schools
        else:
            prior, theta = Normal(0.0, 1.0), mu[:, None] + tau[:, None] * schools
        terms = prior.log_prob(schools) + Normal(theta, errors).log_prob(effects)
        return Normal(0.0, 5.0).log_prob(mu) + scale_prior.log_prob(tau) + terms.sum(1)

    return log_density


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default="outputs")
    parser.add_argument("--quick", action="store_true", help="give the hard form a small budget")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)

    device = Fabric(devices=1).device
    start = {"mu": torch.randn(300), "tau": torch.rand(300) + 1, "schools": torch.randn(300, 8)}
    start = {name: value.to(device) for name, value in start.items()}
    for name in ("non-centred", "centred"):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The posterior's samples")  # The summary says so.
            result = fl.posterior(
                model(device, centred=name == "centred"),
                start,
                {"tau": constraints.positive},
                max_gradients=300 if options.quick else 5000,
                progress=not options.quick,
            )
        print(f"\n{name}\n{result.summary('mu', 'tau')}")
        result.plot("mu", "tau", "schools[0]").savefig(options.output / f"posterior-{name}.png")


if __name__ == "__main__":
    main()
