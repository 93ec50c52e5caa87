from concurrent.futures import ThreadPoolExecutor

from crmac_agents.folders import numbered_folder


def test_claims_made_together_get_a_folder_each(tmp_path):
    def claim(number):
        with numbered_folder(tmp_path / "runs", "ppo") as folder:
            (folder / "mine").write_text(str(number))
        return folder

    with ThreadPoolExecutor(8) as pool:
        folders = list(pool.map(claim, range(40)))
    assert [int((folder / "mine").read_text()) for folder in folders] == list(range(40))


def test_an_unused_folder_is_held_and_then_given_back(tmp_path):
    with numbered_folder(tmp_path, "ppo") as first, numbered_folder(tmp_path, "ppo") as second:
        assert (first.name, second.name) == ("ppo-1", "ppo-2")
    assert not list(tmp_path.iterdir())
