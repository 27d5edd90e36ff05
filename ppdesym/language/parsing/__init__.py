"""File → text → syntax."""
