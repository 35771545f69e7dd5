"""The last move onto a target's atoms, which no kernel of some width can resolve."""

import torch
from torch import Tensor

from flowlayers._base.devices import on_host
from flowlayers._base.groups import Group
from flowlayers._base.subsets import take
from flowlayers._estimators.two_sample import atoms_of
from flowlayers._ops.neighbours import nearest


def onto_atoms(group: Group, change: Tensor, ends: Tensor) -> Tensor:
    """In the classes whose flow `ends`, each atom takes its share from the nearest particles."""
    if on_host(ends) and not ends.any():
        return change
    target, atoms = atoms_of(group.target)
    if on_host(atoms) and not atoms.any():
        return change
    with torch.no_grad():
        distances, rows = (
            t[..., 0] for t in nearest(group.queries + change, target.points, 1, None, ~atoms)
        )
        order = distances.argsort(dim=1)
        order = order.gather(1, rows.gather(1, order).argsort(dim=1, stable=True))
        atom, masses = rows.gather(1, order), group.particles.masses().gather(1, order)
        before = masses.cumsum(1) - masses
        before = before - (before * (atom != atom.roll(1, 1))).cummax(1).values
        taken = before + masses / 2 < (target.masses() * atoms).gather(1, atom)
        taken = taken.scatter(1, order, taken) & ends[:, None]
    return change.where(~taken[..., None], take(target.points, rows) - group.queries)
