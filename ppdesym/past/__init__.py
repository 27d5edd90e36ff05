"""The path operators on a past, to near machine precision. It knows no operator by name."""
