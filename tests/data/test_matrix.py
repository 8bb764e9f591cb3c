"""Tables of pairs given as wide matrices."""

import jax
import pandas as pd
import pytest

import jaxsearch
from jaxsearch.data.tables import Column, Schema, Source, read_table
from jaxsearch.errors import InputError
from jaxsearch.runner.config import read_config
from tests.support import copy_case, public_data

ENDS = (Column("origin", "id"), Column("destination", "id"))
MOVES = Schema((*ENDS, Column("movers")), ("origin", "destination"))
EXPECTED = {("01", "01"): 1.5, ("01", "2A"): 2.5, ("2A", "01"): 3.5, ("2A", "2A"): 4.5}
WIDE = pd.DataFrame([[1.5, 2.5], [3.5, 4.5]], ["01", "2A"], ["01", "2A"])


@pytest.fixture
def read(tmp_path):
    def read(content, schema=MOVES, **options):
        if isinstance(content, str):
            (tmp_path / "moves.csv").write_text(content)
            content = tmp_path / "moves.csv"
        frame = read_table(Source(content, **options), schema, "moves").frame.set_index(list(schema.key))
        return frame.squeeze(axis=1).to_dict()

    return read


@pytest.mark.parametrize(
    "content",
    [
        ",01,2A\n01,1.5,2.5\n2A,3.5,4.5",
        "origin,01,2A\n01,1.5,2.5\n2A,3.5,4.5",
        "destination,2A,01\n2A,4.5,3.5\n01,2.5,1.5",
        "Movers, 2019\n\nfrom/to;01;2A\n01;1,5;2,5\n2A;3,5;4,5\n\nSource: synthetic",
        '"X01"\t"X2A"\n"01"\t1.5\t2.5\n"2A"\t3.5\t4.5',
        ",01,2A,Total\n01,1.5,2.5,4\n2A,3.5,4.5,8\nTotal,5,7,12",
        "code,name,01,2A\n01,Ain,1.5,2.5\n2A,Corse,3.5,4.5",
        WIDE,
        WIDE.reset_index(),
    ],
    ids=range(9),
)
def test_a_matrix_is_read_the_way_the_user_says_and_never_guessed(read, content):
    assert read(content, rows="origin") == EXPECTED
    assert read(content, rows="destination") == {(b, a): value for (a, b), value in EXPECTED.items()}
    with pytest.raises(InputError, match=r'is a matrix, .*\n.*rows = "origin".*rows = "destination"'):
        read(content)


def test_a_matrix_in_a_workbook(read, tmp_path):
    pytest.importorskip("openpyxl")
    WIDE.to_excel(tmp_path / "moves.xlsx", startrow=2, startcol=2)
    assert read(tmp_path / "moves.xlsx", rows="origin") == EXPECTED


def test_blank_cells_are_counted_and_bad_ones_located(read, caplog):
    assert read(",a,b\na,-,2\nb,,", rows="origin") == {("a", "b"): 2}
    assert "1 cells are blank" in caplog.text
    with pytest.raises(InputError, match="line 3: movers 'x' is not a number"):
        read(",a,b\na,1,2\nb,x,4", rows="origin")
    with pytest.raises(InputError, match="line 2: origin 'a', destination 'a' is already on line 2"):
        read(",a,a\na,1,2\nb,3,4", rows="origin")


def test_a_constant_stands_for_a_column(read):
    schema = Schema((*MOVES.columns, Column("skill", "id")), ("skill", *MOVES.key))
    assert read(WIDE, schema, rows="origin", constants={"skill": "all"})["all", "01", "2A"] == 2.5


def assert_same_model(first, second):
    for one, other in zip(*(jax.tree.leaves(model) for model in (first, second)), strict=True):
        assert (one == other).all() if hasattr(one, "shape") else one == other


@pytest.mark.parametrize(
    ("case", "table", "keys"),
    [
        ("commuting-hat", "distances", ["workplace", "residence"]),
        ("commuting-hat", "flows", ["skill", "workplace", "residence"]),
        ("mobility-given", "pairs", ["destination", "origin"]),
    ],
)
def test_models_get_the_same_arrays_from_matrices(case, table, keys, tmp_path):
    def model():
        return (found := read_config(config)).family.load(found.inputs()).model

    config, path = copy_case(case, tmp_path), tmp_path / f"{table}.csv"
    before = model()
    long = pd.read_csv(path, dtype=str).set_index(keys).rename_axis(columns="variable")
    (long.stack() if long.shape[1] > 1 else long.squeeze(axis=1)).unstack(keys[-1]).to_csv(path)
    with pytest.raises(InputError, match="is a matrix"):
        jaxsearch.check(config)
    config.write_text(config.read_text().replace(f'"{table}.csv"', f'{{ file = "{table}.csv", rows = "{keys[-2]}" }}'))
    assert_same_model(before, model())


def test_the_german_commuting_matrix_has_workplaces_as_rows():
    ends = ("residence", "workplace")
    schema = Schema((*(Column(end, "id") for end in ends), Column("employed")), ends)
    source = Source(public_data("germany") / "commuting_wide.csv.gz", rows="workplace")
    employed = read_table(source, schema, "flows").frame.set_index(list(ends))
    assert employed["employed"][[("01001", "01002"), ("01002", "01001")]].tolist() == [664, 369]
    assert employed["employed"].sum() == 33_052_677
