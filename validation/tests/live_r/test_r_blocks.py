"""The manual's R examples show what R's prompt would."""

from validation.examples.__main__ import main


def test_r_blocks_share_variables_and_show_values_and_warnings(tmp_path):
    page = tmp_path / "README.md"
    first, second = "```r\nx <- c(1, 3)\n```\n", '```r\nmean(x)\nwarning("few rows")\n```\n'
    page.write_text(f"{first}\n{second}")
    assert main([], tmp_path) == 0
    assert page.read_text() == f"{first}\n{second}\n```output\n[1] 2\nWarning: few rows\n```\n"
