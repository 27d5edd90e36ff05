"""What generated modules import. Modules written by earlier releases call it too, so it only ever grows."""
