"""Tables as people keep them: with stray cells, repeated records, and long lists of categories."""

import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

from flowlayers import FlowWarning
from flowlayers._applications.imputation import gaussian
from flowlayers._applications.imputation.records import without_duplicates
from flowlayers.sklearn import FlowAdapter, FlowCorrector, FlowImputer

pytestmark = pytest.mark.filterwarnings("error::flowlayers.FlowWarning")

TABLES = {
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "pyarrow": pa.table,
    "objects": lambda columns: np.array(list(columns.values()), dtype=object).T,
}
every_table = pytest.mark.parametrize("library", TABLES)


def related(rows, width=3, seed=4):
    random = np.random.default_rng(seed)
    return random.normal(size=(rows, 1)) + 0.5 * random.normal(size=(rows, width))


def hide(truth, rate=0.25):
    return np.where(np.random.default_rng(9).random(truth.shape) < rate, np.nan, truth)


def imputer(**options):
    return FlowImputer(random_state=3, steps=2, **options)


def with_cell(library, cells, cell):
    """A table whose second column is `cells` as text, with `cell` in row 13 and gaps above it."""
    texts = [None] * 9 + [str(value) for value in cells[9:]]
    texts[13] = cell
    return TABLES[library]({"x": related(len(cells))[:, 0].tolist(), "n": texts})


def quote(library, cell):
    column = "1" if library == "objects" else "'n'"
    return f"olumn {column} .*{re.escape(repr(cell))} in row 13"


@every_table
@pytest.mark.parametrize("cell", ["#VALUE!", "n/a", "2,5", "3 or 4"])
def test_text_among_few_numbers_is_quoted(library, cell):
    with pytest.raises(ValueError, match=quote(library, cell)):
        imputer().fit(with_cell(library, np.arange(50) % 4, cell))


@every_table
@pytest.mark.parametrize("cell", ["#NUM!", "n/a", "0,75"])
def test_text_among_measurements_is_quoted_by_every_reader(library, cell):
    rows = related(40, 2)
    table = with_cell(library, rows[:, 1], cell)
    clean = TABLES[library]({"x": rows[:, 0].tolist(), "n": rows[:, 1].tolist()})
    for call in (
        lambda: imputer().fit(table),
        lambda: imputer().fit(clean).transform(table),
        lambda: FlowCorrector().fit(clean, target=table),
        lambda: FlowAdapter().fit(table, np.arange(40) % 2, target=clean),
    ):
        with pytest.raises(ValueError, match=quote(library, cell)):
            call()
    with pytest.warns(FlowWarning, match=quote(library, cell) + ".*unfilled"):
        imputer(passthrough=True).fit(table)


def test_categories_that_look_like_numbers_raise_no_alarm():
    doors = pd.DataFrame({"doors": ["2", "3", "4", "5more"] * 8, "zip": ["01", "07"] * 16})
    assert len(imputer().fit(doors).categories_[0]) == 4
    odd = with_cell("pandas", np.arange(50) % 4, "none")
    assert "none" in imputer(categorical_features=["n"]).fit(odd).categories_[1]


@pytest.mark.parametrize("cell", ["#REF!", ""])
def test_a_mishap_among_categories_is_quoted_in_fit_and_in_transform(cell):
    colours = ["red", "green"] * 15
    fitted = imputer().fit(with_cell("pandas", colours, "red"))
    for call in (fitted.transform, imputer().fit):
        with pytest.raises(ValueError, match=quote("pandas", cell)):
            call(with_cell("pandas", colours, cell))


@pytest.mark.parametrize("spelling", ["CRÈME", " crème ", "cre\u0300me", "crème\u00a0"])
def test_spellings_of_a_category_are_one_category(spelling):
    colours = np.where(related(60)[:, 0] > 0, "crème", "noir").astype(object)
    colours[::7] = None
    clean = pd.DataFrame({"x": hide(related(60)[:, 0]), "colour": colours})
    respelt = clean.index[clean.colour == "crème"][::3]
    untidy = clean.copy()
    untidy.loc[respelt, "colour"] = spelling
    expected = imputer().fit_transform(clean)
    expected[respelt, 1] = spelling
    for fitted in (imputer().fit(untidy), imputer().fit(clean)):
        np.testing.assert_array_equal(fitted.transform(untidy), expected)
    assert len(imputer(categorical_features=["colour"]).fit(untidy).categories_[1]) == 3


@pytest.mark.parametrize(("value", "text"), [(np.nan, "NaN"), (-np.inf, "-inf")])
def test_a_cell_that_is_not_finite_is_quoted(value, text):
    frame = pd.DataFrame(related(20), range(100, 120), list("abc"))
    frame.iloc[6, 2] = value
    with pytest.raises(ValueError, match=rf"row 6 \(index 106\) holds {text} in column 'c'"):
        FlowCorrector().fit(frame, target=frame)
    with pytest.raises(ValueError, match=f"target .* row 6 holds {text} in column 2"):
        FlowAdapter().fit(related(20), np.arange(20) % 2, target=frame.to_numpy())
    if np.isinf(value):
        with pytest.raises(ValueError, match=r"'c' .* -inf in row 6 \(index 106\)"):
            imputer().fit(frame)


@pytest.mark.parametrize(
    ("marker", "unit", "rows"),
    [(-9999, 1, [17]), (999, 5, range(17, 60)), (1e20, 1, [17, 30]), (-999, 1e4, [17])],
)
def test_a_code_stays_and_counts_as_missing(marker, unit, rows):
    blanked = unit * np.exp(related(70) / 2)
    blanked[rows, 1], blanked[[5, 17], 0] = np.nan, np.nan
    table = blanked.copy()
    table[rows, 1] = marker
    expected = imputer().fit_transform(blanked)
    expected[rows, 1] = marker
    for fitted in (imputer().fit(table), imputer().fit(blanked)):
        np.testing.assert_allclose(fitted.transform(table), expected)


def test_a_row_of_markers_is_an_empty_row():
    table = hide(related(50))
    filled = imputer().fit_transform(np.vstack([table, [[-9999, np.nan, -9999]]]))
    np.testing.assert_allclose(filled[:-1], imputer().fit_transform(table), atol=1e-6)
    assert filled[-1, 0] == -9999 and abs(filled[-1, 1]) < 0.5


def test_long_tails_are_no_markers():
    random = np.random.default_rng(2)
    tails = [random.lognormal(0, 3, 150), random.standard_cauchy(150), random.zipf(2, 150)]
    imputer(scale="linear").fit_transform(hide(np.column_stack(tails)))


def saved():
    frame = pd.DataFrame(hide(related(25) + 5, 0.1).round(2), columns=list("abc"))
    return frame.assign(id=[f"r{i}" for i in range(25)]).to_csv(index=False)


def filled_from(text):
    return imputer(passthrough=["id"]).fit_transform(pd.read_csv(io.StringIO(text)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (saved().replace(",", ";"), "another separator.*';'"),
        (saved().replace(",", "\t"), "another separator"),
        ("Survey,,,\n" + saved(), "'Survey'.*title"),
        ("Survey\n" + saved(), "'Survey'.*title"),
        (saved().upper(), "Did you mean 'ID'"),
    ],
    ids=["semicolons", "tabs", "a title", "a bare title", "capitals"],
)
def test_a_file_that_was_misread_names_the_cause(text, message):
    with pytest.raises(ValueError, match=message):
        filled_from(text)


def test_a_row_of_totals_changes_no_other_row():
    total = pd.read_csv(io.StringIO(saved())).a.sum()
    filled = filled_from(saved() + f"{total:.1f},,,Sum")
    np.testing.assert_array_equal(filled[:-1], filled_from(saved()))


def test_rows_that_chance_has_emptied_are_filled():
    frame = pd.DataFrame(hide(related(100, 2)))
    assert frame.isna().all(axis=1).any() and not np.isnan(imputer().fit_transform(frame)).any()


def test_lines_of_bare_separators_stay_empty_and_change_no_other_row():
    with pytest.warns(FlowWarning, match="2 empty row.*row 8"):
        spaced = filled_from(saved().replace("r7\n", "r7\n,,,\n,,,\n"))
    assert pd.isna(spaced[8:10]).all()
    others = np.delete(spaced, [8, 9], 0)[:, :3].astype(float)
    np.testing.assert_allclose(others, filled_from(saved())[:, :3].astype(float), atol=1e-6)


@pytest.mark.parametrize("copies", [3, np.random.default_rng(1).integers(1, 12, 90)])
def test_repeated_records_are_filled_as_single_ones_are(copies):
    table = hide(related(90, 5), 0.15)
    once = imputer().fit_transform(table)
    often = imputer().fit_transform(np.repeat(table, copies, 0))
    np.testing.assert_allclose(often, np.repeat(once, copies, 0), atol=1e-6)


def test_rows_that_are_equal_by_chance_all_count():
    zeros = np.exp(related(300)) * (np.arange(300) % 3 == 0)[:, None]
    prices = np.tile(np.column_stack([np.arange(30.0), related(30, 1)]), (6, 1))
    for table, levels in [(related(300).round(), [0] * 3), (zeros, [0] * 3), (prices, [30, 0])]:
        assert len(without_duplicates(torch.tensor(table), levels)) == len(table)
    assert len(without_duplicates(torch.tensor(zeros).repeat(4, 1), [0] * 3)) == 300


def test_many_levels_give_the_same_gaussian_from_small_factorisations(monkeypatch):
    random = np.random.default_rng(5)
    codes = random.integers(25, size=(200, 2))
    columns = torch.tensor([0, 1, 2] + [3] * 25 + [4] * 25)
    rows = torch.tensor(np.hstack([related(200), *np.eye(25)[codes.T]]))
    rows[torch.tensor(random.random((200, 5)) < 0.2)[:, columns]] = torch.nan

    def results(wide):
        fitted = gaussian.fit_gaussian(rows, columns[:, None] == columns, wide, tolerance=0.05)
        draws = gaussian.draw(rows, fitted, 2, torch.Generator().manual_seed(0))
        return fitted.covariance, draws, gaussian.held_out(rows, fitted)[0][:, :3]

    expected, factorise, sizes = results(None), torch.linalg.cholesky, []
    monkeypatch.setattr(torch.linalg, "cholesky", lambda m: sizes.append(m.shape) or factorise(m))
    torch.testing.assert_close(results(columns > 2), expected, equal_nan=True)
    assert max(shape[-1] for shape in sizes if len(shape) == 3) == 3


def test_a_category_with_many_levels_fills_and_is_filled():
    random = np.random.default_rng(6)
    shop = random.integers(40, size=600)
    truth = random.normal(size=(40, 4))[shop] + 0.2 * random.normal(size=(600, 4))
    truth = np.column_stack([truth, shop])
    table = hide(truth, 0.1)
    fitted, gaps = imputer(categorical_features=[4]).fit(table), np.isnan(table)
    errors = fitted.transform(table) - truth
    assert errors[:, :4][gaps[:, :4]].std() < 0.4 and (errors[gaps[:, 4], 4] == 0).mean() > 0.8
    assert (fitted.sample(table, 1)[0, :, 4] == shop)[gaps[:, 4]].mean() > 0.4
    assert not np.isnan(imputer(categorical_features=[0]).fit_transform(table[:, 4:])).any()
