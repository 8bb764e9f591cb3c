"""Files as statistical offices publish them, read with nothing but a mapping of columns."""

import pytest

from jaxsearch.data.tables import Column, Schema, Source, read_table
from jaxsearch.errors import InputError
from tests.support import public_data

pytestmark = pytest.mark.slow

PLACES = Schema((Column("place", "id"), Column("value", blank=True)))


def read(path, place, value, sheet=None):
    folder, name = path.split("/")
    source = Source(public_data(folder) / name, {"place": place, "value": value}, sheet)
    return read_table(source, PLACES, "places").frame


@pytest.mark.parametrize(
    ("path", "place", "value", "sheet", "rows", "code"),
    [
        ("france/chomage-zone-t1-2003-t3-2023.xlsx", "ZE2020", "2003-T1", None, 302, "0051"),
        ("france/ZE2020_au_01-01-2023.xlsx", "CODGEO", "ZE2020", None, 34_945, "2A004"),
        ("france/pop_hist_1876_ze.xlsx", "codgeo", "pop", None, 10_404, "0051"),
        ("france/insee_rp_hist_1968_superf_ze.xlsx", "libgeo", "superf_choro", None, 4590, "Alençon"),
        ("france/services_publics_aires_urbaines.csv.gz", "LIBAU2010", "bureau de poste", None, 2275, "Besançon"),
        ("france/flux_migres_DEP.csv.gz", "DEP_ACTU", "nb_ind", None, 9656, "2A"),
        ("france/donnees_departements.csv", "Département", "PMUN", None, 94, "Ardèche"),
        ("housing/psam_h11.csv.gz", "PUMA", "RNTP", None, 18_663, "00105"),
        ("us-states/jlt_statedata_2018.xlsx", "ST", "JO", "Table A", 10_965, "AL"),
        ("us-states/SAEMP27N__ALL_AREAS_1998_2018.csv.gz", "GeoFIPS", "2018", None, 6840, "01000"),
        ("us-states/CenPop2010_Mean_ST.txt", "STATEFP", "LONGITUDE", None, 52, "01"),
        ("us-counties/Gaz_counties_national.txt", "GEOID", "INTPTLONG", None, 3221, "01001"),
    ],
)
def test_every_row_arrives_with_its_code(path, place, value, sheet, rows, code):
    frame = read(path, place, value, sheet)
    assert len(frame) == rows and frame.loc[frame["place"] == code, "value"].notna().any()


def test_a_workbook_with_two_fitting_sheets_asks_which():
    with pytest.raises(InputError, match=r"Table A.*Table B"):
        read("us-states/jlt_statedata_2018.xlsx", "ST", "JO")
