"""Saves a workbook in Excel's old format. Run it in this folder, with xlwt installed."""

from datetime import date

import xlwt

book = xlwt.Workbook()
sheet = book.add_sheet("data")
for place, name in enumerate(["drug", "score", "site", "seen"]):
    sheet.write(0, place, name)
for row, (drug, score) in enumerate([(True, 0.125), (False, 0.07)], start=1):
    sheet.write(row, 0, drug)
    sheet.write(row, 1, score, xlwt.easyxf(num_format_str="0.0%"))
    sheet.write(row, 3, date(2021, 3, 3 + row), xlwt.easyxf(num_format_str="DD/MM/YYYY"))
sheet.write_merge(1, 2, 2, 2, "North")
book.save("shown.xls")
