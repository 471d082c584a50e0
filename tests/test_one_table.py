"""The reader takes the one table that could be meant, in any format, or says what decides."""

import io
import re
import zipfile
from pathlib import Path

import odfdo
import openpyxl
import pandas as pd
import pytest

import ghgoc_lite as oc
from ghgoc_lite import Firm, Project, book, read_firms, read_projects

pytestmark = pytest.mark.filterwarnings("error")

PLAIN = [["name", "requirement"], ["Mill", 25], ["Kiln", 7.5]]
FIRMS = (Firm(25, name="Mill"), Firm(7.5, name="Kiln"))


def saved(document):
    file = io.BytesIO()
    document.save(file)
    return io.BytesIO(file.getvalue())


def xlsx(**sheets):
    """A sheet called "draft" is hidden, and text such as "10%" is a formatted number."""
    document = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = document.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "draft" else "visible"
        for row in rows:
            sheet.append(row)
        for cell in (cell for row in sheet for cell in row if cell.value == "10%"):
            cell.value, cell.number_format = 0.1, "0%"
    return saved(document)


def ods(**sheets):
    document = odfdo.Document("spreadsheet")
    document.body.clear()
    for name, rows in sheets.items():
        table = odfdo.Table(name)
        table.set_values(rows)
        for cell in table.get_cells(content="10%", flat=True):
            table.set_cell((cell.x, cell.y), odfdo.Cell(0.1, cell_type="percentage"))
        table.append_row(odfdo.Row(repeated=1_000_000))  # as LibreOffice ends a formatted sheet
        document.body.append(table)
        document.set_table_displayed(name, name != "draft")
    return saved(document)


def csv(firms):
    return io.StringIO(pd.DataFrame(firms, dtype=object).to_csv(header=False, index=False))


def frame(firms):
    return pd.read_csv(csv(firms))


ANY_WORKBOOK = pytest.mark.parametrize("save", [xlsx, ods])
ANY_FORMAT = pytest.mark.parametrize("save", [xlsx, ods, csv, frame])


@ANY_WORKBOOK
def test_a_sheet_that_is_hidden_or_passed_over_gets_a_warning(save):
    with pytest.warns(UserWarning, match="'draft' is read, though it is hidden.*sheet="):
        assert read_firms(save(cover=[["Report"]], draft=PLAIN)) == FIRMS
    with pytest.warns(UserWarning, match=r"'firms' is read, though \['firms', 'sites'\].*sheet="):
        assert read_firms(save(sites=[["Facility", 2026], ["A", 1]], firms=PLAIN)) == FIRMS
    assert read_firms(save(cover=[["Name", "Jo", "Year", 2026]], firms=PLAIN)) == FIRMS


@ANY_WORKBOOK
def test_a_hidden_sheet_beside_a_visible_table_is_read_only_when_it_is_named(save):
    draft = [["name", "requirement", "project_size", "project_cost"], ["Old", 1, 2, 3]]
    assert read_firms(save(draft=draft, firms=PLAIN)) == FIRMS
    assert read_firms(save(draft=draft, firms=PLAIN), sheet="draft") == (Firm(1, 2, 3, "Old"),)
    with pytest.raises(ValueError, match=r"\['firms', 'other'\].*sheet="):
        read_firms(save(other=draft, firms=PLAIN))


@pytest.mark.parametrize("save", [xlsx, ods, csv])
@pytest.mark.parametrize("second", [["name", "requirement"], ["Name", 2026], ["Facility", 2026]])
def test_one_table_under_another_is_refused_until_rows_choose(save, second):
    rows = [*PLAIN, [None, None], second, ["Farm", 3]]
    with pytest.raises(ValueError, match=r"Rows 1 and 5 are both headers.*rows=\(1, 4\)"):
        read_firms(save(firms=rows))
    assert read_firms(save(firms=rows), rows=(1, 4)) == FIRMS
    assert read_firms(save(firms=rows), rows=(5, 6)) == (Firm(3, name="Farm"),)


WORDS = ["Requirement", None, "Free credits", None]
YEARS = [2026, 2027, 2026, 2027]


@ANY_FORMAT
@pytest.mark.parametrize("corner", [("name", None), (None, "name"), ("name", "name")])
def test_a_header_merged_above_years_is_read_by_name_and_by_year(save, corner):
    rows = [[corner[0], *WORDS], [corner[1], *YEARS], ["Mill", 10, 20, 1, 2]]
    assert read_firms(save(firms=rows)) == (Firm((10, 20), name="Mill", free_credits=(1, 2)),)


def test_years_under_other_words_are_never_requirements_in_silence():
    with pytest.raises(ValueError, match="no column 'requirement'"):
        read_firms(io.StringIO(",Free credits,\nname,2026,2027\nMill,1,2"))
    content = ",Allocation,\n\nname,2026,2027\nMill,1,2"
    with pytest.raises(ValueError, match="no column 'requirement'.*'Allocation 2027'.*columns="):
        read_firms(io.StringIO(content))
    assert read_firms(io.StringIO(content), {"requirement": "Allocation"})[0].requirement == (1, 2)


@pytest.mark.parametrize("words", ["Emissions", "Covered emissions (t CO2e)", "Obligation"])
def test_years_under_a_word_for_what_is_owed_are_requirements(words):
    (mill,) = read_firms(io.StringIO(f",{words},\nname,2026,2027\nMill,1,2"))
    assert mill.requirement == (1, 2)


@pytest.mark.parametrize("title", ["Covered firms", "Requirement 2026", ",Year,", ",t,t"])
def test_a_title_above_years_is_no_heading_of_theirs(title):
    firms = read_firms(io.StringIO(f"{title}\nname,2026,2027\nMill,1,2"))
    assert firms == (Firm((1, 2), name="Mill"),)


@pytest.mark.parametrize(
    "above", [",Forecast,", ",Tonnes owed,", ",,Draft", "Firms,draft\n", "Status:,draft"]
)
def test_years_under_words_that_name_no_field_are_requirements_with_a_warning(above):
    with pytest.warns(UserWarning, match="years under '.*' are read as requirements.*columns="):
        firms = read_firms(io.StringIO(f"{above}\nname,2026,2027\nMill,1,2"))
    assert firms == (Firm((1, 2), name="Mill"),)


def test_naming_the_words_above_years_ends_the_doubt():
    content = io.StringIO(",Forecast,\nname,2026,2027\nMill,1,2")
    assert read_firms(content, {"requirement": "Forecast"}) == (Firm((1, 2), name="Mill"),)


@pytest.mark.parametrize("above", [",Free credits,\n,t,t", ",Opening stock,", ",Free allocation,"])
def test_years_under_words_for_something_else_are_refused(above):
    with pytest.raises(ValueError, match="no column 'requirement'.*columns="):
        read_firms(io.StringIO(f"{above}\nname,2026,2027\nMill,1,2"))


def test_one_year_can_be_chosen_or_set_aside():
    content, mill = "name,2026,2027\nMill,1,2", (Firm(2, name="Mill"),)
    assert read_firms(io.StringIO(content), {"2026": None}) == mill
    columns = {"requirement": "2027", "Allocation 2026": None}
    assert read_firms(io.StringIO(",Allocation,Allocation\n" + content), columns) == mill


def test_amounts_that_look_like_years_are_no_header_under_one_that_has_years():
    with pytest.warns(UserWarning, match="Row 2, column name: the name is missing"):
        firms = read_firms(io.StringIO("name,2026,2027\n,2000,2000\nMill,1,2"))
    assert [firm.requirement for firm in firms] == [(2000, 2000), (1, 2)]


def test_a_lone_year_under_the_header_could_be_a_nameless_firm():
    with pytest.warns(UserWarning, match="Row 2 is read as a year"):
        assert read_firms(csv([PLAIN[0], [None, 2026], *PLAIN[1:]])) == FIRMS


@ANY_FORMAT
def test_a_name_merged_down_its_years_is_one_firm(save):
    rows = [["name", "year", "requirement"], ["Mill", 2025, 10], [None, 2026, 20], [None, 2027, 30]]
    rows += [["Kiln", 2025, 1], [None, 2026, 1], [None, 2027, 2]]
    assert read_firms(save(firms=rows)) == (
        Firm((10, 20, 30), name="Mill"),
        Firm((1, 1, 2), name="Kiln"),
    )


@ANY_FORMAT
def test_a_percentage_is_not_tonnes(save):
    rows = [["name", "requirement", "requirement_volatility"], ["Mill", 25, "10%"]]
    with pytest.raises(ValueError, match="column requirement_volatility: '10%' is not a number"):
        read_firms(save(firms=rows))


@pytest.mark.parametrize(("value", "number_format"), [(0, "0%"), (3, "0_%")])
def test_a_zero_percent_and_a_padded_number_are_plain_numbers(value, number_format):
    document = openpyxl.load_workbook(xlsx(firms=[PLAIN[0], ["Mill", value]]))
    document["firms"]["B2"].number_format = number_format
    assert read_firms(saved(document)) == (Firm(value, name="Mill"),)


def test_a_percentage_that_lost_its_format_gets_a_warning():
    with pytest.warns(UserWarning, match="Row 2, column requirement_volatility.*not as a share"):
        read_firms(io.StringIO("name,requirement,requirement_volatility\nMill,25000,0.1"))


def test_a_workbook_of_the_old_kind_shows_its_percentages_and_hides_its_drafts():
    with pytest.raises(ValueError, match="column requirement_volatility: '10%' is not a number"):
        read_firms(Path(__file__).parent / "samples" / "draft_and_percentage.xls")


@ANY_FORMAT
def test_a_dash_is_zero_and_an_escaped_line_break_is_a_space(save):
    rows = [["name", "requirement"], ["North_x000D_\nMill", " - "]]
    assert read_firms(save(firms=rows)) == (Firm(0, name="North Mill"),)


def with_results(file, result):
    """The workbook with a result saved beside each formula. XlsxWriter saves 0."""
    patched = io.BytesIO()
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(patched, "w") as new:
        for part in old.namelist():
            value = b"</f><v>%d</v>" % result
            new.writestr(part, re.sub(rb"</f>(<v ?/>|<v></v>)?", value, old.read(part)))
    return io.BytesIO(patched.getvalue())


@pytest.mark.parametrize("place", range(3))
def test_a_formula_without_its_result_is_refused(place):
    row = ["Mill", 25, 3]
    row[place] = "=4+4"
    rows = [["name", "requirement", "opening_stock"], row]
    for file in xlsx(firms=rows), with_results(xlsx(firms=rows), 0):
        with pytest.raises(ValueError, match=f"Row 2, column {rows[0][place]}: a formula.*save it"):
            read_firms(file)
    (firm,) = read_firms(with_results(xlsx(firms=rows), 8))
    assert float([firm.name, firm.requirement, firm.opening_stock][place]) == 8


def test_a_row_that_is_all_formulas_is_no_note():
    with pytest.raises(ValueError, match="Row 4, column name: a formula"):
        read_firms(xlsx(firms=[*PLAIN, ['="Farm"', "=4+4"]]))


def test_a_formula_without_its_result_is_refused_though_nothing_asks_to_calculate_it():
    document = openpyxl.load_workbook(xlsx(firms=[*PLAIN, ['="Farm"', "=4+4"]]))
    document.calculation.fullCalcOnLoad = False
    with pytest.raises(ValueError, match="Row 4, column name: a formula"):
        read_firms(saved(document))
    assert read_firms(with_results(saved(document), 0))[2].requirement == 0


UNITS = ["short tons", "ktCO2eq", "MMTCO2e", "Gg", "1000 t", "1,000 tonnes", "'000 t", "MtCO₂e"]
UNITS += [
    "Tg CO2 Eq.",
    "kg CO2e",
    "lbs",
    "10^6 t",
    "$ million",
    "million metric tons",
    "kilotonnes",
]
UNITS += ["ktonnes", "Mtpa", "tonnes x 1000", "1000s", "Mio. t", "tonnes of carbon", "$M", "k$"]


@pytest.mark.parametrize("unit", UNITS)
def test_another_unit_in_a_title_gets_a_warning(unit):
    with pytest.warns(UserWarning, match="Row 1 says .* read as tonnes"):
        assert read_firms(csv([[f"CO2 emissions in {unit}", None], *PLAIN])) == FIRMS


@pytest.mark.parametrize(
    "title",
    ["In metric tons CO2e", "Mt Isa, MT", "Over 25,000 t a year", "Tonnes of carbon dioxide"],
)
def test_a_title_that_names_no_other_unit_gets_none(title):
    assert read_firms(csv([[title, None], *PLAIN])) == FIRMS


def test_another_unit_in_a_sheets_name_or_a_column_gets_a_warning():
    with pytest.warns(UserWarning, match="sheet's name says 'kt'"):
        read_firms(xlsx(kt=PLAIN))
    with pytest.warns(UserWarning, match="column 'Unit' says 'kt'"):
        read_firms(io.StringIO("name,requirement,Unit\nMill,25,kt"))


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("name,requirement,Emission unit\nMill,25,Mt", {}),
        ("name,requirement,\nMill,25,kt CO2e", {}),
        ("name,requirement,(all in kt)\nMill,25,", {}),
        ("name,requirement,Spread %\nMill,25,10", {"requirement_volatility": "Spread %"}),
    ],
)
def test_another_unit_beside_the_numbers_or_their_header_gets_a_warning(content, columns):
    with pytest.warns(UserWarning, match="says .* read as tonnes"):
        read_firms(io.StringIO(content), columns)


def test_the_sample_is_read_as_downloaded_and_after_an_edit():
    path = book.recorded("sample_firms.xlsx")
    assert [firm.requirement for firm in read_firms(path)][:2] == [(9e5, 1e6), (4e5, 3.6e5)]
    assert pd.read_excel(path, header=2, index_col=0).loc["Total", "Requirement 2029"] == 1_760_000
    edited = openpyxl.load_workbook(path)
    edited.active["B4"] = 5
    firms = read_firms(saved(edited))
    assert len(firms) == 5 and firms[0].requirement == (5, 1e6)


def test_the_sample_projects_belong_to_the_sample_firms():
    projects = read_projects(book.recorded("sample_projects.xlsx"))
    market = oc.Market(read_firms(book.recorded("sample_firms.xlsx")), first_year=2029)
    assert {project.firm for project in projects} == set(market.names)
    assert projects[1] == Project(
        "Oil sands", 4e5, 60, "abatement", 500, 20, 2030, "Carbon capture"
    )


@ANY_FORMAT
def test_projects_are_read_with_their_units_and_without_their_total(save):
    rows = [
        ["Firm", "Project", "Type", "Capacity (t/yr)", "Cost ($/t)", "Life (years)", "First year"],
        ["Mill", "Kiln", "Abatement", 30, "-$5", 10, None],
        ["Mill", None, "Offsets", 40, 45.5, None, 2030],
        ["Kiln", None, "abatement", 5, "($2.50)", None, None],
        ["Mill", "Trees", "offset", 70, "$70/t", "5 years", None],
        ["Total", None, None, 145, None, None, None],
    ]
    assert read_projects(save(firms=rows)) == (
        Project("Mill", 30, -5, "abatement", life=10, name="Kiln"),
        Project("Mill", 40, 45.5, first_year=2030),
        Project("Kiln", 5, -2.5, "abatement"),
        Project("Mill", 70, 70, life=5, name="Trees"),
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,capacity,cost\nMill,1,2", "no column 'firm'.*columns="),
        ("firm,capacity,price\nMill,1,2", "no column 'cost'.*columns="),
        ("firm,capacity,cost\nMill,1,", "Row 2, column cost: the cell is empty"),
        ("firm,capacity,cost\nMill,1,-2", "Row 2: cost is -2"),
        ("firm,capacity,cost\nMill,1,2\n,3,4", "Row 3, column firm: the firm is missing"),
        ("firm,capacity,cost\nA,30,2\nA,40,3\n,70,4\n,5,9", "column firm: the firm is missing"),
        ("firm,capacity,cost,kind\nMill,1,2,forest", "Row 2: kind is 'forest'"),
        ("firm,capacity,cost,life\nMill,1,2,2.5", "Row 2, column life: 2.5 is not a whole"),
        ("firm,capacity,cost,capital\nMill,1,2,$60m", r"Row 2, column capital: '\$60m' is not"),
    ],
)
def test_a_project_that_is_unclear_is_refused_with_its_place(content, message):
    with pytest.raises(ValueError, match=message):
        read_projects(io.StringIO(content))
