"""A solution shown to a person: as text, in a notebook and as a picture."""
