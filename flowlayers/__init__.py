"""Move one set of samples onto another, in PyTorch and Lightning, with no discriminator.

Throughout, p is the target, q the particles, and r = p/q. The metrics are in
`flowlayers.metrics`, pictures in `flowlayers.plots`, and the imputer and adapter in
`flowlayers.sklearn`.
"""

from flowlayers._base.densities import Score
from flowlayers._base.divergences import Divergence
from flowlayers._base.notices import FlowWarning
from flowlayers._base.samples import Samples
from flowlayers._estimators.bandwidth import Anneal
from flowlayers._estimators.base import Estimate
from flowlayers._estimators.cross_validation import CrossValidation
from flowlayers._estimators.from_density import SVGD, NadarayaWatson, ScoreEstimator
from flowlayers._estimators.from_samples import SampleEstimator
from flowlayers._estimators.kernel_density import KernelDensity
from flowlayers._estimators.landmarks.field import LandmarkField
from flowlayers._estimators.local_linear import LocalLinear
from flowlayers._estimators.local_problem import Field, LocalProblem
from flowlayers._estimators.local_quadratic import LocalQuadratic
from flowlayers._features.ratio_map import DensityRatioPreservingMap
from flowlayers._features.space import FeatureSpace
from flowlayers._flows.flow import flow
from flowlayers._flows.layer import FlowLayer
from flowlayers._flows.schemes import Scheme
from flowlayers._legacy.moved import restore_old_names
from flowlayers._loss.module import FlowLoss
from flowlayers._map.integration import integrate
from flowlayers._map.module import FlowMap
from flowlayers._ops.local import LocalMoments
from flowlayers._posterior.posterior import posterior
from flowlayers._posterior.result import Posterior
from flowlayers._training.callback import ParticleFlow
from flowlayers._training.particles import Particles

__version__ = "0.2.0"

restore_old_names()

__all__ = [
    "SVGD",
    "Anneal",
    "CrossValidation",
    "DensityRatioPreservingMap",
    "Divergence",
    "Estimate",
    "FeatureSpace",
    "Field",
    "FlowLayer",
    "FlowLoss",
    "FlowMap",
    "FlowWarning",
    "KernelDensity",
    "LandmarkField",
    "LocalLinear",
    "LocalMoments",
    "LocalProblem",
    "LocalQuadratic",
    "NadarayaWatson",
    "ParticleFlow",
    "Particles",
    "Posterior",
    "SampleEstimator",
    "Samples",
    "Scheme",
    "Score",
    "ScoreEstimator",
    "flow",
    "integrate",
    "posterior",
]
