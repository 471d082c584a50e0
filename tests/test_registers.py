"""`read_firms` on registers: no projects, amounts by year, capacity, and many rows."""

import io

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ghgoc_lite import Firm, Market, read_firms

pytestmark = pytest.mark.filterwarnings("error")

LONG = "name,year,requirement\n"
BY_YEAR = (Firm((10, 20, 35), name="Mill"), Firm((7, 8, 9), name="Kiln"))
ROWS = "Mill,2027,35\nKiln,2025,7\nMill,2025,10\nKiln,2027,9\nKiln,2026,8\nMill,2026,20\n"


def read(content, *columns, **options):
    return read_firms(io.StringIO(content), *columns, **options)


def test_a_name_and_a_requirement_are_enough():
    assert read("name,requirement\nMill,25") == (Firm(25, name="Mill"),)


def test_free_credits_are_read_and_an_empty_friction_is_the_markets():
    assert read("name,requirement,Free credits,Friction\nMill,25,4,1e-3\nKiln,9,0,") == (
        Firm(25, name="Mill", free_credits=4, friction=0.001),
        Firm(9, name="Kiln"),
    )


@pytest.mark.parametrize(
    "header",
    [
        "requirement_{}",
        "Requirement {} (t CO2e)",
        "{} requirement",
        "Requirement ({})",
        "{}",
        "FY{}",
    ],
)
def test_years_as_columns_are_put_in_order(header):
    years = ",".join(header.format(year) for year in (2027, 2025, 2026))
    assert read(f"name,{years}\nMill,35,10,20\nKiln,9,7,8\nTotal,44,17,28") == BY_YEAR


def test_a_header_of_the_users_own_is_found_with_its_years():
    content = "Site,Owed 2026,Owed 2025,free_credits_2025,free_credits_2026\nMill,20,10,1,2"
    firms = read(content, {"name": "Site", "requirement": "Owed"})
    assert firms == (Firm((10, 20), name="Mill", free_credits=(1, 2)),)


@pytest.mark.parametrize("totals", ["", "Total,,89", "Total,2025,17\nTotal,2026,28\nTotal,2027,44"])
def test_years_as_rows_are_put_in_order(totals):
    assert read(LONG + ROWS + totals) == BY_YEAR


def test_a_firms_other_numbers_are_given_once_or_in_every_year():
    content = "name,year,requirement,free_credits,opening_stock,project_size,project_cost\n"
    content += "Mill,2026-12-31,20,2,,3,90\nMill,2025-12-31,10,1,5,3,90"
    assert read(content) == (Firm((10, 20), 3, 90, "Mill", 5, free_credits=(1, 2)),)


def test_a_table_of_one_year_gives_one_number():
    expected = (Firm(10, name="Mill"), Firm(7, name="Kiln"))
    assert read(LONG + "Mill,2025,10\nKiln,2025,7") == expected
    assert read("name,requirement_2025\nMill,10\nKiln,7") == expected


def test_one_row_a_firm_in_different_years_is_doubted():
    with pytest.warns(UserWarning, match="each firm has only one row"):
        assert read(LONG + "Mill,2025,10\nKiln,2026,7")[1].requirement == 7


@settings(derandomize=True, deadline=None, max_examples=12)
@given(st.integers(1, 3), st.integers(2, 4), st.randoms(use_true_random=False))
def test_the_shape_and_order_of_a_table_change_no_firm(firms, years, random):
    # Each firm owes over twice the last, so that none is a sum of others.
    owed = {f"F{i}": [random.randint(10, 19) * 10**i for _ in range(years)] for i in range(firms)}
    rows = [(name, 2025 + y, each[y]) for name, each in owed.items() for y in range(years)]
    random.shuffle(rows)
    long = pd.DataFrame(rows, columns=["name", "year", "requirement"])
    wide = long.pivot(index="name", columns="year")
    expected = {Firm(each, name=name) for name, each in owed.items()}
    for table in (long, long.set_index(["name", "year"]), wide, wide["requirement"].iloc[:, ::-1]):
        assert set(read_firms(table)) == expected


@pytest.mark.parametrize(("options", "size"), [({}, 50), ({"steps_per_period": 4}, 300)])
def test_a_years_capacity_is_cut_into_one_project_a_step(options, size):
    content = "name,requirement,Capacity (t/yr),Cost per tonne ($/t)\nMill,25,1200,$45/t"
    assert read(content, **options) == (Firm(25, size, 45 * size, "Mill"),)


def test_a_market_with_other_steps_than_the_capacity_was_read_for_warns():
    firms = read("name,requirement,capacity,cost_per_tonne\nMill,25,1200,45")
    assert Market(firms).steps_per_period * firms[0].project_size == 1200
    with pytest.warns(UserWarning, match=r"0.5 times .*steps_per_period=12\)") as caught:
        Market(list(firms), steps_per_period=12)
    assert caught[0].filename == __file__


def test_projects_come_before_a_column_that_happens_to_be_called_capacity():
    content = "name,requirement,project_size,project_cost,capacity\nMill,25,2,100,660"
    with pytest.warns(UserWarning, match=r"not read: \['capacity'\]"):
        assert read(content) == (Firm(25, 2, 100, "Mill"),)
    content = "name,requirement,capacity,project_cost\nMill,25,2,100"
    assert read(content, {"project_size": "capacity"}) == (Firm(25, 2, 100, "Mill"),)
    assert read(content, {"project_size": "capacity", "capacity": None})[0].project_size == 2


def test_a_column_of_the_pair_that_is_not_read_may_hold_anything():
    content = "name,year,requirement,project_size,project_cost,capacity\n"
    content += "Mill,2025,10,2,100,large\nMill,2026,20,2,100,larger"
    assert read(content) == (Firm((10, 20), 2, 100, "Mill"),)


@pytest.mark.parametrize(
    ("rows", "amounts"),
    [
        ("Mill,1990,10\n,2005,7\nKiln,1975,4", [10, 7, 4]),  # no name is merged down these years
        ("Mill,2025,10\nMill,2025,7", [10, 7]),
        (
            "A,2025,0\nA,2026,5\nB,2025,0\nB,2026,9\nTotal Oil,2025,0\nTotal Oil,2026,4",
            [(0, 5), (0, 9), (0, 4)],
        ),
    ],
)
def test_a_column_of_years_neither_joins_nor_drops_a_doubtful_firm(rows, amounts):
    with pytest.warns(UserWarning):
        assert [firm.requirement for firm in read(LONG + rows)] == amounts


def test_a_header_that_pandas_calls_unnamed_can_be_named_so():
    frame = pd.read_csv(io.StringIO(",requirement\nMill,25"))
    assert read_firms(frame, {"name": "Unnamed: 0"}) == (Firm(25, name="Mill"),)


REFUSED = [
    (LONG + "Mill,2025,1\nMill,2027,1", "from 2025 to 2027, and 2026 is missing"),
    ("name,requirement_2025,requirement_2027\nMill,1,1", "from 2025 to 2027"),
    (LONG + ROWS.replace("Kiln,2026,8\n", ""), "Row 3, 'Kiln', has no row for 2026"),
    (LONG + ROWS + "Kiln,2026,8", "Row 8, 'Kiln', has a second row for one year"),
    ("name,requirement_2025,Requirement 2025\nMill,1,1", "more than one column 'requirement 2025'"),
    (LONG + ROWS + "Kiln,later,8", "Row 8, column year: 'later' is not a year"),
    (LONG + ",2025,1\n,2026,2", "Row 2, column name: the name is missing: write"),
    (LONG + ",2028,8\n" + ROWS, "Row 2, column name: the name is missing"),
    (LONG + ROWS.replace("2026,8", "2026,"), "Row 6, column requirement: the cell is empty"),
    ("name,year,requirement,count\nA,1,5,2\nA,2,5,3", "Row 3, column count: 3 differs"),
    ("name,2025,2026\nMill,1,2\n\nSite,2025,2026\nKiln,3,4", "Row 4, 'Site', .* header.*rows="),
    ("name,2025,2026,free_credits_2026\nMill,1,2,3", "The years differ"),
    ("name,requirement,capacity\nMill,1,2", "no column 'cost_per_tonne'.*no projects"),
    ("name,requirement,capacity,cost_per_tonne\nMill,1,2,", "cost_per_tonne: the cell is empty"),
    ("name,requirement,capacity,cost_per_tonne\nMill,1,1e14,1e9", "Row 2: project_cost is"),
    ("name,requirement,friction\nMill,1,0", "Row 2: friction is 0"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[case[1] for case in REFUSED])
def test_gaps_repeats_and_half_a_project_are_refused_with_their_cause(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_ten_thousand_firms_are_read():
    firms = read("name,requirement\n" + "".join(f"F{i},{1000 + i}\n" for i in range(10_000)))
    assert sum(firm.requirement for firm in firms) == 1000 * 10_000 + 9_999 * 10_000 / 2


@pytest.fixture
def register(tmp_path):
    """An invented report in a regulator's style: titles, entities, totals, shares and notes."""
    rows = [
        ["Compliance summary"],
        ["Entity ID", "Legal Name", " Obligation", "Offsets Surrendered "],
        ["X1", "Mill, Inc.", 870, 0],
        ["X2", None, 250, 10],
        ["X3", "Mill, Inc.", 1900, 70],
        [None, "Imported power", 35, 0],
        [],
        [None, "Column Totals excluding imports", 3020, 80],
        [None, "Column Total", 3055, 80],
        [None, "Percent of Total", None, 0.026],
        [],
        ["1. Imports are retired by the regulator."],
    ]
    book = openpyxl.Workbook()
    book.active["A1"] = "About this report"
    sheet = book.create_sheet("Summary")
    for row in rows:
        sheet.append(row)
    book.save(tmp_path / "report.xlsx")
    return tmp_path / "report.xlsx"


COLUMNS = {"name": "Legal Name", "requirement": "Obligation"}


def test_a_raw_report_gets_messages_that_say_what_to_do_next(register):
    with pytest.raises(ValueError, match="'Summary'.*sheet=.*columns="):
        read_firms(register)
    with pytest.raises(ValueError, match="no column 'name' among .*'Legal Name'.*columns="):
        read_firms(register, sheet="Summary")


@pytest.mark.parametrize("with_pandas", [False, True])
def test_a_report_reads_as_published_and_gives_the_regulators_total(register, with_pandas):
    source = pd.read_excel(register, "Summary") if with_pandas else register
    with pytest.warns(UserWarning) as caught:
        firms = read_firms(source, COLUMNS)
    assert [firm.requirement for firm in firms] == [870, 250, 1900, 35]
    said = " ".join(str(warning.message) for warning in caught)
    for remark in ("['Offsets Surrendered']", "Percent of Total", "excluding", "name is missing"):
        assert remark in said
    with pytest.warns(UserWarning, match="More than one firm.*each owes its own"):
        assert Market(firms).names == ("Mill, Inc.", "Firm 2", "Mill, Inc. (2)", "Imported power")


def test_rows_choose_a_part_of_a_report(register):
    columns = COLUMNS | {"Offsets Surrendered": None}
    assert read_firms(register, columns, rows=(2, 3)) == (Firm(870, name="Mill, Inc."),)


def test_a_footer_under_a_column_of_years_is_left_out_with_a_warning():
    with pytest.warns(UserWarning, match="Row 4.*has no numbers"):
        assert len(read("year,name,requirement\n2026,Mill,5\n\nCompiled by the ministry")) == 1


def test_a_word_of_the_header_in_a_column_of_text_is_no_second_header():
    assert read("name,sort,requirement\nMill,Facility,2000") == (Firm(2000, name="Mill"),)


def test_a_part_total_of_any_wording_is_no_firm_where_the_grand_total_omits_it():
    content = "name,requirement\nA,870\nB,1900\nImports,35\nTotal at home,2770\nTotal,2805"
    with pytest.warns(UserWarning, match="'Total at home', is taken for a total"):
        assert [firm.requirement for firm in read(content)] == [870, 1900, 35]


def test_a_groups_totals_are_checked_year_by_year():
    east = "Mill,2025,10\nMill,2026,20\nKiln,2025,7\nKiln,2026,8\n"
    west = "Farm,2025,3\nFarm,2026,90\n"
    content = f"{LONG}{east}East total,2025,17\nEast total,2026,28\n{west}West total,2025,3\n"
    firms = read(content + "West total,2026,90")
    assert [firm.requirement for firm in firms] == [(10, 20), (7, 8), (3, 90)]
    with pytest.raises(ValueError, match="Row 11, 'West total', looks like a total"):
        read(content + "West total,2026,80")


def test_a_market_of_other_years_than_the_table_warns():
    firms = read(LONG + ROWS)
    assert Market(firms, periods=3, first_year=2025).requirements[0] == (10, 20, 35)
    with pytest.warns(UserWarning, match=r"requirement of Mill .*\[2025, 2026, 2027\]") as caught:
        Market(firms, periods=3, first_year=2026)
    assert [warning.filename for warning in caught] == [__file__]
