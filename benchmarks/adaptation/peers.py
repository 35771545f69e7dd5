"""Other ways to adapt. Each takes a `Problem` and its options, and labels the target."""

import numpy as np
import ot
import torch
from skada import CORALAdapter, SubspaceAlignmentAdapter

from benchmarks.adaptation.protocol import classify
from flowlayers._applications.adaptation.jdot import jdot_labels
from flowlayers._applications.adaptation.labeller import GraphLabeller
from flowlayers.sklearn import FlowAdapter


def source_only(problem):
    return classify(*problem)


def coral(problem, *, reg):
    return _with_skada(CORALAdapter(reg=reg), problem)


def subspace_alignment(problem, *, components):
    return _with_skada(SubspaceAlignmentAdapter(components, random_state=0), problem)


def sinkhorn(problem, *, reg):
    return _with_pot(ot.da.SinkhornTransport(reg_e=reg), problem)


def class_regularised(problem, *, reg, class_reg):
    return _with_pot(ot.da.SinkhornLpl1Transport(reg_e=reg, reg_cl=class_reg), problem)


def jdot(problem, **options):
    """JDOT ends with a classifier of its own, fitted on the target."""
    source, labels, target = map(torch.as_tensor, problem)
    return jdot_labels(source.float(), labels, target.float(), **options).argmax(1).numpy()


def mmd_flow(problem, *, guess, steps):
    """Each class descends its energy distance to the target rows guessed to be of that class."""
    source, labels, target = problem
    moved, guesses = source.copy(), _guessed(problem, guess).target_labels_
    for label in np.intersect1d(labels, guesses):
        rows, goal = moved[labels == label], target[guesses == label]
        for _ in range(steps):
            rows += 0.5 * (_pull(rows, goal) - _pull(rows, rows))
        moved[labels == label] = rows
    return classify(moved, labels, target)


def labeller_alone(problem):
    return _guessed(problem, "graph").target_labels_


def self_trained_svm(problem, *, share):
    """Train on the source and on the surest `share` of each class of the labeller's guesses."""
    source, labels, target = problem
    adapter = _guessed(problem, "graph")
    guesses, confidence = adapter.target_labels_, adapter.target_confidence_
    least = {c: np.quantile(confidence[guesses == c], 1 - share) for c in np.unique(guesses)}
    sure = confidence >= [least[guess] for guess in guesses]
    return classify(np.vstack([source, target[sure]]), np.r_[labels, guesses[sure]], target)


def self_trained_labeller(problem, *, rounds):
    """Relabelling with no flow: the labeller learns from the source and its own last guesses."""
    source, labels, target = map(torch.as_tensor, problem)
    source, target = source.float(), target.float()
    labeller = GraphLabeller(source, labels, target)
    guesses = labeller(source, labels).argmax(1)
    for _ in range(rounds):
        guesses = labeller(torch.cat([source, target]), torch.cat([labels, guesses])).argmax(1)
    return guesses.numpy()


def _guessed(problem, labeller):
    adapter = FlowAdapter(labeller=labeller, steps=0, random_state=0)
    return adapter.fit(problem.source, problem.labels, target=problem.target)


def _pull(rows, others):
    """The mean unit vector from each row to the others."""
    distances = ot.dist(rows, others, metric="euclidean")
    weights = (distances > 1e-6) / np.maximum(distances, 1e-6) / len(others)
    return weights @ others - weights.sum(1, keepdims=True) * rows


def _with_skada(adapter, problem):
    source, labels, target = problem
    domains = np.r_[np.ones(len(source), int), -np.ones(len(target), int)]
    rows = adapter.fit_transform(np.vstack([source, target]), sample_domain=domains)
    return classify(rows[domains > 0], labels, rows[domains < 0])


def _with_pot(transport, problem):
    source, labels, target = problem
    return classify(transport.fit(source, labels, target).transform(source), labels, target)
