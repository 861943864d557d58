"""``python -m atrl`` shows what the README says that it shows."""

import runpy


def test_borrowing_moves_the_exposure_towards_the_unmasked_answer(capsys):
    runpy.run_module("atrl", run_name="__main__")
    lines = capsys.readouterr().out.split("Comparison of Fits")[1].splitlines()
    header = next(line for line in lines if "Omitted" in line)
    row = next(line for line in lines if line.startswith("np.log2(lead)"))
    assert " ".join(header.split()) == "Omitted Source only DR Unmasked target"
    omitted, source_only, borrowed, unmasked = map(float, row.split()[1:])
    nearest_baseline = min(abs(omitted - unmasked), abs(source_only - unmasked))
    assert abs(borrowed - unmasked) < nearest_baseline / 2
