"""Tables as people save them. Nothing here knows what a table is for.

files (text, workbooks, Parquet), frames → Sheet, whose cells numerals and dates read on request
"""
