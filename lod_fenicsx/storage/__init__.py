"""The files of saved spaces. docs/formats.md describes them."""
