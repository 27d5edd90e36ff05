"""Tables as people save them.

files (text, workbooks, Parquet), frames → Sheet, whose cells numerals and dates read on request
Sheet → Tabulation, for a spec's `table`: knot_layout finds one in a file, knot_objects in memory, and knots reads it
"""
