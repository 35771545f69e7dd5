"""Between class labels of any kind and their codes 0, 1, 2, …"""

from numbers import Real
from typing import Any

import numpy as np

from flowlayers._applications.adaptation.transport import UNKNOWN
from flowlayers._base.notices import warn
from flowlayers.sklearn._columns import is_missing, shown
from flowlayers.sklearn._text import respellings

FOREIGN = -2  # the code of a label that is none of the classes
_MANY_CLASSES = 20  # More numbers than this, most of them in one row only, are measurements.


def as_labels(name: str, labels: Any, rows: int, owner: str) -> np.ndarray:
    """`labels` as an array (rows,), one for each row of the argument `owner`."""
    array = np.asarray(labels)
    if array.dtype.kind == "U" and not isinstance(labels, np.ndarray):
        cells = np.asarray(labels, dtype=object)  # NumPy would turn a NaN among strings into "nan".
        array = array if all(isinstance(cell, str) for cell in cells.flat) else cells
    if array.shape not in ((rows,), (rows, 1)):
        got = "None" if labels is None else f"shape {array.shape}"
        raise ValueError(
            f"{name} must have one label for each row of {owner}, so length {rows}; got {got}."
        )
    return array.ravel()


def find_classes(y: np.ndarray) -> np.ndarray:
    """The sorted classes of the source's labels."""
    if (missing := is_missing(y)).any():
        raise ValueError(
            f"y holds {shown(y[missing][0])} in row {missing.argmax()}, but every source row "
            "needs a label. Drop such rows."
        )
    try:
        classes = np.unique(y)
    except TypeError as error:
        raise ValueError("y mixes strings and numbers. Convert it with y.astype(str).") from error
    if any(isinstance(label, Real) and label % 1 != 0 for label in classes.tolist()):
        raise ValueError(
            "y must hold class labels, but it has continuous values. Only classification can be "
            "adapted; bin the values to make classes."
        )
    if len(classes) < 2:
        raise ValueError(
            f"y has only one class, {classes.tolist()[0]!r}, and at least two are needed. To move "
            "rows without classes, use flowlayers.flow."
        )
    names = classes.tolist()
    if isinstance(names[0], Real) and len(names) > max(_MANY_CLASSES, len(y) / 2):
        raise ValueError(
            f"y has {len(names)} different values in {len(y)} rows, but only classification can be "
            "adapted. If they are measurements, bin them; if they are classes, pass y.astype(str)."
        )
    if spelled := respellings(names, names):
        first, second = next(iter(spelled.items()))
        raise ValueError(
            f"y holds both {first!r} and {second!r}. If they are one class, write them alike; if "
            "they are two, pass integer labels."
        )
    return classes


def encode(labels: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Each label's place in `classes`. None, NaN, and −1 if it is no class, are `UNKNOWN`."""
    places = {-1: UNKNOWN, "-1": UNKNOWN} | {label: i for i, label in enumerate(classes.tolist())}
    codes = np.full(len(labels), UNKNOWN, dtype=np.int64)
    present = ~is_missing(labels)
    texts = {label for label in labels[present].tolist() if isinstance(label, str)} - set(places)
    names = [name for name in classes.tolist() if isinstance(name, str)]
    places |= {text: places[name] for text, name in respellings(texts, names).items()}
    codes[present] = [places.get(label, FOREIGN) for label in labels[present].tolist()]
    return codes


def read_known(target_labels: Any, rows: int, classes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The target's labels as an array, and their codes. Warns of classes that one side lacks."""
    given = np.full(rows, -1) if target_labels is None else target_labels
    given = as_labels("target_labels", given, rows, "target")
    codes = np.full(rows, UNKNOWN) if target_labels is None else encode(given, classes)
    if not (codes >= 0).any():
        require_classes("target_labels", given, codes == FOREIGN, classes)
    lonely = list(dict.fromkeys(given[codes == FOREIGN].tolist()))
    if (codes != UNKNOWN).all():
        lonely += np.delete(classes, codes[codes >= 0]).tolist()
    if lonely:
        warn(
            "labels",
            f"Only one side has the label(s) {lonely}, so source rows with them stay put, and "
            "target rows with them are left out.",
        )
    return given, codes


def require_classes(name: str, labels: np.ndarray, bad: np.ndarray, classes: np.ndarray) -> None:
    """Refuse the `labels` that `bad` marks."""
    if bad.any():
        raise ValueError(
            f"{name} holds the label {labels[bad].tolist()[0]!r}, which is none of the source's "
            f"classes, {classes.tolist()}, in row {bad.argmax()}. Check the labels' type, or "
            "drop such rows."
        )
