"""A task is interrupted at its very end, and then asked something else under the same output's name."""

from pathlib import Path

import pytest
from dense import edge_lines

from schurwalk import gallery
from schurwalk.outputs.delivery import Delivery


@pytest.mark.parametrize(
    ("task", "first", "second"),
    [
        ("currents", "--pairs one.txt", "--pairs other.txt"),
        ("currents", "--among one.txt", "--among other.txt"),
        ("currents", "--pairs one.txt --rtol 0.1", "--pairs one.txt"),
        ("resistances", "--pairs one.txt", "--pairs other.txt"),
        ("resistances", "--among one.txt", "--among other.txt"),
        ("resistances", "--edges --projections 4", "--edges --projections 8"),
        ("variances", "--samples 16 --seed 1", "--samples 16 --seed 2"),
        ("eigenvectors", "-k 2", "-k 2 --normalized"),
        ("sparsify", "--epsilon 0.9", "--epsilon 0.5"),
        ("schur", "one.txt --epsilon 0", "other.txt --epsilon 0"),
        ("solve", "--pairs one.txt --at other.txt", "--pairs other.txt --at other.txt"),
        ("solve", "--pairs one.txt --at other.txt", "--pairs one.txt --at one.txt"),
    ],
)
def test_the_saved_steps_of_another_question_are_not_used(cli, here, monkeypatch, task, first, second):
    def interrupt(delivery):
        raise KeyboardInterrupt

    Path("g.txt").write_text(edge_lines(gallery.grid((20, 20), "random")))
    separator = " " if "--pairs" in first else "\n"
    for name, ends in {"one.txt": ("0", "21"), "other.txt": ("210", "399")}.items():
        Path(name).write_text(separator.join(ends) + "\n")
        Path(f"at-{name}").write_text("\n".join(ends) + "\n")

    def run(words, out, status=0):
        cli(task, "g.txt", *words.replace("--at ", "--at at-").split(), "-o", out, status=status)

    with monkeypatch.context() as patch:
        patch.setattr(Delivery, "_publish", interrupt)
        run(first, "x.csv", status=130)
    run(second, "x.csv")
    run(second, "fresh.csv")
    assert Path("x.csv").read_bytes() == Path("fresh.csv").read_bytes()
