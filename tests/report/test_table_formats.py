"""Tables in a terminal."""

from rolebreak_jax.report.table_formats import Table, show


def test_a_narrow_terminal_loses_no_figure(monkeypatch, capsys):
    monkeypatch.setenv("COLUMNS", "30")
    figures = [f"{number}.0 to {number}.5" for number in range(6)]
    show([Table("Title", ["Name", *"abcdef"], [["row", *figures]])])
    printed = capsys.readouterr().out
    assert all(figure in printed for figure in figures)
