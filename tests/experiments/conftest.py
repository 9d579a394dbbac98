import pytest

from torchprox.experiments.cli import main
from torchprox.experiments.output import plots


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing takes longer than these runs do."""
    monkeypatch.setattr(plots, "draw", lambda path, *_: path.write_bytes(b"plot"))


@pytest.fixture
def run(capsys):
    """Call ``torchprox run`` and return what it printed, or its one error message."""

    def call(*arguments, status=0):
        code = main(["run", *map(str, arguments)])
        out, err = capsys.readouterr()
        assert code == status, err
        if status:
            assert err.count("torchprox: ") == 1
            return err[err.index("torchprox: ") :]
        return out

    return call
