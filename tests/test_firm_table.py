import io
import re
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ghgoc_lite import Firm, read_firms

pytestmark = pytest.mark.filterwarnings("error")

HEADER = "name,requirement,project_size,project_cost\n"
BODY = "Acme Steel,1250000,2500.5,180000\nBéton Québec,48000,12.5,1100.75\nDelta,950,0,0\n"
CLEAN = HEADER + BODY
FIRMS = (
    Firm(1_250_000, 2500.5, 180_000, "Acme Steel"),
    Firm(48_000, 12.5, 1100.75, "Béton Québec"),
    Firm(950, 0, 0, "Delta"),
)
ROWS = [HEADER.strip().split(",")]
ROWS += [[firm.name, firm.requirement, firm.project_size, firm.project_cost] for firm in FIRMS]
SEMICOLONS = HEADER.replace(",", ";")


def read(content, saved_as="utf-8", **options):
    return read_firms(io.BytesIO(content.encode(saved_as)), **options)


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return io.BytesIO(file.getvalue())


SAVED = {
    "clean": CLEAN,
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "all quoted": "\n".join(";".join(f'"{cell}"' for cell in row) for row in ROWS),
    "spaces": CLEAN.replace(",", " , ").replace("Acme ", "Acme\xa0"),
    "separate accents": CLEAN.replace("é", "e\u0301"),
    "headers as words": " NAME,Requirement (t CO2e),Project size,Project-Cost ($)\n" + BODY,
    "title": "sep=,\nCovered firms; 2026, draft\n\n" + CLEAN,
    "title like a header": "Facility:,All,Year:,FY2026\n" + CLEAN,
    "wrapped headers": SEMICOLONS.replace("requirement", '"Requirement\n(t CO2e)"')
    + BODY.replace(",", ";"),
    "ruled line": CLEAN + "-,-,-,-\n",
    "units row": HEADER + ",tCO2e,t,$\n" + BODY,
    "empty rows": CLEAN.replace("\n", "\n,,,\n  \n"),
    "footnote": CLEAN + "\nSource: invented, for this test\n",
    "closing separators": HEADER + BODY.replace("\n", ",\n"),
    "extra columns": HEADER.replace("\n", ",county,country\n") + BODY.replace("\n", ",a,b\n"),
    "other order": "\n".join(",".join(map(str, row[::-1])) for row in ROWS),
    "dollars": CLEAN.replace("180000", '"$180,000"').replace("1250000", '"1,250,000 t"'),
    "french": SEMICOLONS
    + "Acme Steel;1\u202f250\u202f000;2 500,5;180\xa0000 $\nBéton Québec;48 000;12,5;1 100,75 $\n"
    + "Delta;950;0;0 $",
    "german": SEMICOLONS
    + "Acme Steel;1.250.000;2.500,5;180.000\nBéton Québec;48.000;12,5;1.100,75\nDelta;950;0;0",
    "total below": CLEAN + "TOTAL:,1298950,,\n",
    "total under another header": "ID," + CLEAN.replace("\n", "\nX,", 3) + "Total,,1298950,,",
    "total above": HEADER + "All firms,1298950,2513,181100.75\n" + BODY,
    "subtotals": CLEAN.replace("Delta", "Subtotal,1298000,,\nDelta")
    + "Subtotal,950,,\nGrand total,1298950,,\n",
}


@pytest.mark.parametrize("style", SAVED)
def test_a_file_as_people_save_it_gives_the_same_firms(style):
    assert read(SAVED[style]) == FIRMS


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_common_encodings_are_recognised(encoding):
    assert read(CLEAN, encoding) == FIRMS


@pytest.mark.parametrize(("name", "encoding"), [("Béton", "mac_roman"), ("Сталь", "cp1251")])
def test_another_encoding_can_be_named(name, encoding):
    content = f"{HEADER}{name},1,0,0"
    assert read(content, encoding, encoding=encoding)[0].name == name


def test_paths_open_files_and_dataframes_give_the_same_firms(tmp_path):
    frame = pd.DataFrame(ROWS[1:], columns=ROWS[0])
    frame.to_csv(tmp_path / "firms.CSV")
    frame.to_excel(tmp_path / "firms.xlsx", startrow=2, startcol=1)
    sources = [tmp_path / "firms.CSV", str(tmp_path / "firms.xlsx"), io.StringIO(CLEAN)]
    for source in [*sources, frame, frame.set_index("name"), frame.convert_dtypes()]:
        assert read_firms(source) == FIRMS


def test_the_sheet_with_firms_is_found_and_two_need_a_choice():
    assert read_firms(workbook(notes=[["Read me"]], firms=ROWS)) == FIRMS
    with pytest.raises(ValueError, match=r"\['new', 'old'\].*sheet="):
        read_firms(workbook(old=ROWS[:2], new=ROWS))
    assert read_firms(workbook(old=ROWS[:2], new=ROWS), sheet="new") == FIRMS
    with pytest.raises(ValueError, match="sheet is 'nwe'"):
        read_firms(workbook(new=ROWS), sheet="nwe")


def test_optional_columns_are_read_and_a_count_makes_copies():
    content = HEADER.strip() + ",count,opening stock,requirement_volatility\nMill,25,2,100,2,7,3"
    assert read(content) == (Firm(25, 2, 100, "Mill 1", 7, 3), Firm(25, 2, 100, "Mill 2", 7, 3))


@pytest.mark.parametrize(
    "columns", [{"name": "firm", "requirement": "Owed"}, {"firm": "name", "Owed": "requirement"}]
)
def test_a_mapping_names_other_headers_either_way_round(columns):
    assert read("Firm,owed,project_size,project_cost\n" + BODY, columns=columns) == FIRMS


def test_one_warning_lists_every_column_of_numbers_that_is_left_unread():
    extra = ",initial_stock,requirement_vol,town,number of firms,requirement_2026,Share,"
    with pytest.warns(UserWarning) as caught:
        firms = read(f"{HEADER.strip()}{extra}\nMill,25,2,100,7 kt,3,Hull,2,30,5%,9")
    assert firms == (Firm(25, 2, 100, "Mill"),)
    unread = ["initial_stock", "requirement_vol", "number of firms", "requirement_2026", "Share"]
    assert len(caught) == 1
    assert str([*unread, "column 11"]) in str(caught[0].message)


def test_an_unread_column_can_be_claimed_or_set_aside():
    content = HEADER.strip() + ",Stock (kt),count\nMill,25,2,100,7,1"
    with pytest.warns(UserWarning, match="Row 1 says 'kt'"):
        assert read(content, columns={"opening_stock": "Stock (kt)"})[0].opening_stock == 7
    assert read(content, columns={"Stock (kt)": None, "count": None})[0].opening_stock == 0


@pytest.mark.parametrize(
    ("amounts", "rows"),
    [
        ((4000, 2500, 6500), [4]),
        ((6500, 4000, 2500), [2]),
        ((4000, 6500, 2500), [3]),
        ((4000, 2500, 6501), [4]),  # a total of figures that were rounded
        ((40, 25, 65, 7, 11, 18, 3), [4, 7]),
        ((3, 65, 40, 25, 18, 7, 11), [3, 6]),
    ],
)
def test_a_row_of_any_name_that_is_the_sum_of_others_is_read_with_a_warning(amounts, rows):
    content = "name,requirement\n" + "".join(f"Sites {owed},{owed}\n" for owed in amounts)
    with pytest.warns(UserWarning, match="owes the sum of other rows") as caught:
        assert tuple(firm.requirement for firm in read(content)) == amounts
    assert re.findall(r"Row (\d+)", str(caught[0].message)) == list(map(str, rows))


@pytest.mark.parametrize(
    ("tail", "message"),
    [
        ("Count,3,0,0", "Row 5, 'Count', is read as a firm"),
        ("MAX,1250000,0,0", "Row 5, 'MAX', is read as a firm"),
        ("Total for Canada,1250000,0,0", "Row 5, 'Total for Canada', is read as a firm"),
        ("Groupe Total,950,0,0", "Row 5, 'Groupe Total', is read as a firm"),
        (",1250000,0,0", "Row 5, column name: the name is missing"),
        ("Total,1298950,,\nSites,3,0,0", "Row 6, 'Sites', lies below the last total.*rows="),
        ("Total,1298950,,\nTotal Oil,9000,0,0", "Row 6, 'Total Oil', lies below the last total"),
    ],
)
def test_a_row_that_could_be_a_firm_is_read_with_a_warning_unless_rows_leave_it_out(tail, message):
    with pytest.warns(UserWarning) as caught:
        firms = read(CLEAN + tail)
    assert firms[:3] == FIRMS and len(firms) == 4
    assert any(re.match(message, str(each.message)) for each in caught)
    assert read(CLEAN + tail, rows=(1, 4)) == FIRMS


@pytest.mark.parametrize(
    ("rows", "amounts"),
    [
        ("A,40|Groupe Total,7|Total,47", [40, 7]),
        ("A,0|Groupe Total,0|B,5", [0, 0, 5]),
        ("Number of the Beast Brewing,7|Groupe Total,7", [7, 7]),
        ("A,40|B,25|Total East,65|C,7|Total Oil,11|Total West,18", [40, 25, 7, 11]),
        ("East Total,65|A,40|B,25|West Total,18|C,7|D,11", [40, 25, 7, 11]),
        ("A,40|East Total,40|C,7|D,11|West Total,18", [40, 7, 11]),
        ("A,40|B,25|East Total,65|C,7|West Total,7|Grand Total,72", [40, 25, 7]),
        ("A,40|B,25|East Total,65|Groupe Total,18|C,7|D,11|West Total,36", [40, 25, 18, 7, 11]),
    ],
)
def test_firms_and_totals_with_like_names_are_told_apart_by_their_sums(rows, amounts):
    with pytest.warns(UserWarning):
        firms = read("name,requirement\n" + rows.replace("|", "\n"))
    assert [firm.requirement for firm in firms] == amounts


def test_a_row_that_is_plainly_the_sum_of_the_rest_is_refused_until_rows_decide():
    content = CLEAN + "Canada,1298950,0,0"
    with pytest.raises(ValueError, match="Row 5, 'Canada', owes the sum of all.*rows="):
        read(content)
    assert read(content, rows=(1, 4)) == FIRMS
    with pytest.warns(UserWarning, match="Row 5, 'Canada', owes the sum.*read as a firm"):
        assert len(read(content, rows=(1, 5))) == 4


def test_a_total_that_was_sorted_in_among_the_firms_is_skipped():
    assert read(CLEAN.replace("Béton", "Total,1298950,,\nBéton")) == FIRMS


def test_a_unit_above_the_chosen_rows_still_gets_its_warning():
    with pytest.warns(UserWarning, match="Row 1 says 'kt'"):
        assert read("In kt\n" + CLEAN, rows=(2, 5)) == FIRMS


@pytest.mark.parametrize("amounts", [(25, 25), (0, 0, 0), (25, 25, 25, 25), (40, 25, 66)])
def test_rows_that_are_merely_alike_are_not_taken_for_sums(amounts):
    content = "name,requirement\n" + "".join(f"F{i},{owed}\n" for i, owed in enumerate(amounts))
    assert len(read(content)) == len(amounts)


@pytest.mark.parametrize(
    "note",
    ["Note: figures in thousands", "All in kt CO2e", "* $000", ",,,,(million tonnes)", "In Mt"],
)
def test_a_scale_stated_below_the_table_gets_the_warning_of_a_title(note):
    for source in (io.StringIO(CLEAN + note), workbook(firms=[*ROWS, note.split(",")])):
        with pytest.warns(UserWarning) as caught:
            assert read_firms(source) == FIRMS
        assert any(re.match("Row 5 says .* read as tonnes", str(w.message)) for w in caught)


def test_a_doubt_about_many_rows_is_one_short_warning():
    content = "name,requirement,opening_stock\n" + "".join(f"F{i},7,\n" for i in range(500))
    with pytest.warns(UserWarning, match="497 more") as caught:
        read(content)
    assert len(caught) == 1


def test_a_workbook_of_the_old_kind_is_read():
    path = Path(__file__).parent / "samples" / "firms.xls"
    assert read_firms(path) == FIRMS
    for header in ("Date", "Truth", "Error"):  # which the format stores as numbers
        with pytest.raises(ValueError, match="Row 2, column requirement: .* is not a number"):
            read_firms(path, {"requirement": header}, sheet="not numbers")


@pytest.mark.parametrize("far", ["XFD2", "XFD1048576"])
def test_a_formatted_empty_cell_far_from_the_table_changes_nothing(far, tmp_path):
    book = openpyxl.load_workbook(workbook(firms=ROWS))
    book["firms"][far].number_format = "0.00"
    book.save(tmp_path / "far.xlsx")
    assert read_firms(tmp_path / "far.xlsx") == FIRMS


@pytest.mark.parametrize("name", ["NA", "null", "007", "1e5", "$A_1$ <b>", "#1 Steel", "=1+1"])
def test_a_name_stays_text(name):
    assert read(f"{HEADER}{name},25,2,100")[0].name == name


@pytest.mark.parametrize("name", ["NA", "007", "1e5"])
def test_a_name_stays_text_in_a_workbook(name):
    assert read_firms(workbook(firms=[ROWS[0], [name, 25, 2, 100]]))[0].name == name


def test_an_ambiguous_number_is_refused_until_the_decimal_mark_is_given():
    content = SEMICOLONS + "Mill;1.250;2;100"
    with pytest.raises(ValueError, match=r"Row 2, column requirement: '1.250' is 1.25 .* 1250 "):
        read(content)
    assert read(content, decimal=".")[0].requirement == 1.25
    assert read(content, decimal=",")[0].requirement == 1250


def test_commas_between_cells_imply_a_decimal_point():
    assert read(HEADER + 'Mill,"25,000",1.125,100') == (Firm(25_000, 1.125, 100, "Mill"),)


REFUSED = [
    ("", "empty"),
    (HEADER, "number of rows below the header is 0"),
    (CLEAN.replace("project_cost", "cost"), "no column 'project_cost' .*'cost'.*columns="),
    (CLEAN.replace("requirement", "requirement (kt)"), "no column 'requirement'"),
    (CLEAN.replace("project_cost", "project cost ($/t)"), "no column 'project_cost'"),
    (HEADER.strip() + ",Name\nA,1,1,1,B", "more than one column 'name'"),
    (HEADER + ",kt,kt,$\n" + BODY, "Row 2, column requirement: 'kt'"),
    ("Title\n\n" + CLEAN + "Mill,,2,100", "Row 7, column requirement: the cell is empty"),
    (HEADER + "Mill,25,2", "Row 2, column project_cost: the cell is empty"),
    (HEADER + "Mill,n/a,2,100", "Row 2, column requirement: 'n/a' is not a number"),
    (HEADER + "Mill,25 kt,2,100", "Row 2, column requirement: '25 kt'"),
    (HEADER + "Mill,25,$100,2", r"Row 2, column project_size: '\$100'"),
    (HEADER + "Mill,-5,2,100", "Row 2, column requirement: the value is -5"),
    (HEADER + "Mill,1e999,2,100", "Row 2, column requirement: the value is inf"),
    (CLEAN + "Mill,inf,1,1\nTotal,7,,", "Row 5, column requirement: 'inf' is not a number"),
    (HEADER + "Mill,,,\n" + BODY, "Row 2, column requirement: the cell is empty"),
    (CLEAN + "Mill,#REF!,#REF!,#REF!", "Row 5, column requirement: '#REF!' is not a number"),
    (CLEAN + "Mill,,,", "Row 5, column requirement: the cell is empty.*rows="),
    (CLEAN + "Compiled by the ministry", "Row 5, column requirement: the cell is empty.*rows="),
    (CLEAN + "Subtotal,1298950,,\nMill,,,", "Row 6, column requirement: the cell is empty"),
    (CLEAN + "Total,7,1,1", "Row 5, 'Total', looks like a total, but is not the sum.*rows="),
    (CLEAN + "Average,432983,838,60367", "Row 5, 'Average', looks like a total"),
    (CLEAN + "Quebec total,1000,,", "Row 5, 'Quebec total', looks like a total"),
    ("ID,name,requirement\nX,A,5\nY,B,6\nTotal,,20", "Row 4, 'Total', looks like a total"),
    (HEADER + "Total,7,1,1\n" + BODY, "Row 2, 'Total', looks like a total.*rows="),
    (HEADER + "Total,7,1,1", "Row 2, 'Total', looks like a total, but there is no other"),
    (HEADER + "Mill,1,250,2,100", "Row 2, 'Mill', has more cells than the header's 4"),
    (HEADER.strip() + ",note\nA,1,1,1,\nMill,1,250,2,100,", "Row 3, 'Mill', has more cells"),
    (HEADER.strip() + ',note\nA,1,1,1,"open\nB,2,2,2,', "Row 2 cannot be split"),
    (SEMICOLONS + "A;1,5;2,5;3.5", "Row 2, column project_cost: other numbers show"),
    (HEADER + 'A,"25,000","1,25",3', "Row 2, column requirement: '25,000' is 25000"),
    (HEADER.strip() + ",count\nA,1,1,1,1.5", "Row 2, column count: 1.5"),
    (HEADER.strip() + ",count\nA,1,1,1,1e12", "Row 2, column count: 1000000000000 is"),
    (HEADER.strip() + ",count\nA,1,1,1,60000\nB,2,1,1,60000", "header is 120000"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[case[1] for case in REFUSED])
def test_what_is_missing_or_ambiguous_is_refused_with_its_place_and_cause(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("cell", ["#DIV/0!", True, pd.Timestamp("2026-01-02"), "=1+1", "1,250"])
def test_a_workbook_cell_that_is_not_plainly_a_number_is_refused(cell):
    with pytest.raises(ValueError, match="Row 3, column project_size"):
        read_firms(workbook(firms=[[], ROWS[0], ["Mill", 25, cell, 100]]))


def test_a_gap_in_a_dataframe_is_reported_by_its_label():
    frame = pd.DataFrame([["Mill", None, 2, 100]], columns=ROWS[0], index=[17])
    with pytest.raises(ValueError, match="Row 17, column requirement: the cell is empty"):
        read_firms(frame)


@pytest.mark.parametrize(
    ("content", "firms", "message"),
    [
        (CLEAN + "Total Energy Ltd,7,1,1", 4, "Row 5.* is read as a firm"),
        (CLEAN + "Total for Canada,1298950,,", 3, "Row 5.* is left out"),
        (CLEAN + ",1298950,,", 3, "Row 5.* is left out"),
        (CLEAN + "\nCompiled by the ministry", 3, "Row 6.* has no numbers, and is left out"),
        (CLEAN + "Total,1298950,,\nCompiled by us", 3, "Row 6.* has no numbers, and is left out"),
        (CLEAN + "Total owed,1298950,,\nBy us,4 May", 3, "Row [56].* is left out"),
        (CLEAN + "Total,1298950,,\nAverage,432983,,", 3, "Row 6, 'Average', .* left out"),
        (CLEAN + "Total,1298950,,\nNumber of sites,3,,", 3, "Row 6, 'Number of .* left out"),
        ("Mill,25,2,100\n" + CLEAN, 3, "Row 1, 'Mill', holds a number, but is not in the table"),
        (CLEAN + "DELTA,7,0,0", 4, "Row 5, 'DELTA', repeats a name.* owed as well.*read_projects"),
        (CLEAN + "Mill,7,,", 4, "Row 5, column project_.*: the empty cell is read as 0"),
        (CLEAN + ",25,2,100", 4, "Row 5, column name: the name is missing"),
        (CLEAN + "#REF!,#REF!,#REF!,#REF!", 3, "Row 5, '#REF!', has no numbers, and is left out"),
        (CLEAN.replace("project_size", "Project size ($)"), 3, r"whose unit is not '\$'"),
        (CLEAN + "#N/A,1,1,1", 4, "Row 5, column name: the name is missing"),
        ("In thousands\n" + CLEAN, 3, "Row 1 says 'thousands'"),
        (HEADER.strip() + ",opening_stock\nA,1,1,1,", 1, "Row 2, column opening_stock.* as 0"),
        (HEADER.strip() + ",year\nA,25,100,2026", 1, "Row 2, 'A', has fewer cells"),
    ],
)
def test_a_likely_reading_that_could_be_wrong_comes_with_a_warning(content, firms, message):
    with pytest.warns(UserWarning, match=message) as caught:
        assert len(read(content)) == firms
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decimal": ";"}, "decimal is ';'"),
        ({"decimal": ","}, "Row 2, column project_size: decimal= says"),
        ({"encoding": "ascii"}, "not text in ascii"),
        ({"columns": {"owed": "due"}}, "columns is"),
        ({"rows": 3}, "rows is 3"),
        ({"rows": (0, 3)}, "rows is 0"),
        ({"columns": ["name"]}, "columns is"),
        ({"columns": {"count": "Plants"}}, "no column 'Plants'"),
        ({"columns": {"requirement": "project_size"}}, "one header"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        read(CLEAN, **options)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    st.lists(st.integers(0, 10**7), min_size=3, max_size=3),
    st.sampled_from([1, 10, 1000]),
    st.sampled_from([",.", ".,", " ,"]),
)
def test_a_table_in_any_national_style_is_read_right_or_refused(digits, scale, style):
    values = [value / scale for value in digits]
    cells = [f"{value:,}".removesuffix(".0") for value in values]
    line = ";".join(cells).translate(str.maketrans(",.", style))
    expected = (Firm(*values, "Mill"),)
    assert read(f"{SEMICOLONS}Mill;{line}", decimal=style[1]) == expected
    try:
        assert read(f"{SEMICOLONS}Mill;{line}") == expected
    except ValueError as error:
        assert "pass one of the two" in str(error)


def test_an_unreadable_cell_is_blamed_and_not_the_total_below_it():
    table = "name,requirement,project_size,project_cost\nA,5,1,9\nB,0.4 Mt,1,9\nTotal,405,2,18\n"
    with pytest.raises(ValueError, match="Row 3, column requirement: '0.4 Mt' is not a number"):
        read_firms(io.StringIO(table))
