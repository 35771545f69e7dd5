"""The names, members and keywords that the manual of a release has shown. Lines are only added."""

import inspect
from pkgutil import resolve_name

import pytest

import flowlayers

# For each name: the parameters that may be passed by place, in order; then those by keyword.
SHOWN = {
    "flow": ("particles target estimator", "steps step_size scheme optimizer onto_rows hook"),
    "posterior": ("", "constraints"),
    "Samples": ("points", "weights labels context groups"),
    "Score": ("", ""),
    "Divergence": ("f", "name"),
    "Anneal": ("start end", ""),
    "CrossValidation": ("", "candidates"),
    "LocalLinear": ("divergence", "bandwidth ridge subset backend"),
    "LocalLinear.estimate": ("particles target", "at"),
    "LocalQuadratic": ("divergence", "bandwidth"),
    "KernelDensity": ("divergence", "bandwidth"),
    "LandmarkField": ("divergence", ""),
    "LandmarkField.fit": ("particles target", "gather process_group progress"),
    "LandmarkField.log_ratio": ("", ""),
    "NadarayaWatson": ("", "bandwidth"),
    "SVGD": ("", "bandwidth"),
    "SampleEstimator.field": ("problem", ""),
    "ScoreEstimator.field": ("problem", ""),
    "Scheme.move": ("points push memory", ""),
    "FeatureSpace": ("estimator feature_map", "refit_every"),
    "DensityRatioPreservingMap": ("in_features out_features", ""),
    "DensityRatioPreservingMap.fit": ("particles target", "start steps subset progress"),
    "DensityRatioPreservingMap.log_ratio": ("", ""),
    "DensityRatioPreservingMap.loss": ("particles target", ""),
    "FlowLayer": ("estimator", "target steps step_size"),
    "FlowLayer.forward": ("particles target", "at"),
    "FlowLoss": ("estimator", "gather queue_size save_queue normalize backend process_group"),
    "FlowMap": ("", "keep_shares feature_map"),
    "FlowMap.fit": ("source target", "gather"),
    "FlowMap.matched": ("", ""),
    "integrate": ("batches reference", "keep_shares gather"),
    "Particles": ("", ""),
    "ParticleFlow": (
        "particles target estimator",
        "scheme onto_rows hook anneal_steps queue_size gather process_group plot_every plot",
    ),
    "ParticleFlow.step": ("", ""),
    "metrics.two_sample_test": ("particles target", "permutations"),
    "metrics.sample_quality": ("particles target", "training_rows"),
    "metrics.energy_distance": ("particles target", "unbiased"),
    "metrics.f_divergence": ("particles target divergence", "estimator bound"),
    "metrics.TwoSampleTest": ("reference", "permutations max_samples gather"),
    "metrics.SampleQuality": ("training_rows", "max_samples gather"),
    "metrics.EnergyDistance": ("", "unbiased max_samples gather"),
    "metrics.FDivergence": ("divergence", "max_samples gather"),
    "plots.scatter": ("", ""),
    "plots.field": ("", ""),
    "plots.trajectories": ("", ""),
    "plots.animation": ("", ""),
    "plots.image_grid": ("", ""),
    "sklearn.FlowImputer": (
        "",
        "sample_posterior categorical_features passthrough scale min_value max_value method "
        "steps max_samples progress random_state",
    ),
    "sklearn.FlowImputer.sample": ("X n_imputations", ""),
    "sklearn.FlowAdapter": ("", "labeller relabel steps shift_threshold random_state"),
    "sklearn.FlowAdapter.fit": ("X y", "target target_labels"),
    "sklearn.FlowAdapter.transform": ("X y", ""),
    "sklearn.FlowClassifier": ("estimator", "adapter"),
    "sklearn.FlowCorrector.fit": ("X y", "batches target target_labels weights"),
    "sklearn.FlowCorrector": ("keep_shares", "passthrough"),
    "sklearn.ReverseValidation": ("target", ""),
}


@pytest.mark.parametrize("name", SHOWN)
def test_a_documented_call_still_binds(name):
    parameters = dict(inspect.signature(resolve_name(f"flowlayers.{name}")).parameters)
    parameters.pop("self", None)
    by_place, by_keyword = (names.split() for names in SHOWN[name])
    positional = [p.name for p in parameters.values() if p.kind == p.POSITIONAL_OR_KEYWORD]
    assert positional[: len(by_place)] == by_place
    assert set(by_keyword) <= set(parameters)


def test_every_exported_name_has_a_docstring():
    assert [name for name in flowlayers.__all__ if not getattr(flowlayers, name).__doc__] == []
