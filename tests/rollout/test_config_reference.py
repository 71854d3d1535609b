from rollout.config.schema import default_values
from scripts.config_reference import PAGE, page, sections


def names_in(values, prefix=""):
    for name, value in values.items():
        if isinstance(value, dict) and value:
            yield from names_in(value, f"{prefix}{name}.")
        else:
            yield prefix + name


def test_the_page_is_current():
    assert PAGE.read_text() == page(), "run `make config-reference`"


def test_every_key_is_listed_and_described():
    keys = {key.name: key.description for keys in sections().values() for key in keys}
    assert set(names_in(default_values())) <= keys.keys()
    assert [name for name, description in keys.items() if not description] == []
