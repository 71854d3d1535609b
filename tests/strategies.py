"""Hypothesis strategies that several property tests share."""

from hypothesis import strategies as st


def soup(pieces, most=12):
    """Text that is mostly a format's own punctuation, in any order."""
    piece = st.one_of(st.sampled_from(pieces), st.sampled_from(pieces), st.text(max_size=3))
    return st.lists(piece, max_size=most).map("".join)


def json_values(text, keys=None):
    numbers = st.integers() | st.floats(allow_nan=False, allow_infinity=False)
    return st.recursive(
        st.none() | st.booleans() | numbers | text,
        lambda inner: (
            st.lists(inner, max_size=3)
            | st.dictionaries(text if keys is None else keys, inner, max_size=3)
        ),
        max_leaves=6,
    )


def spliced(whole, insert):
    """A well-formed text or file, with one stretch of it replaced."""

    def splice(text, at, length, inserted):
        at %= len(text) + 1
        return text[:at] + inserted + text[at + length :]

    return st.builds(splice, whole, st.integers(0, 5000), st.integers(0, 8), insert)
