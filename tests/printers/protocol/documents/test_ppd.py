from printers.protocol.documents import ppd

PAPER = b"""*PageSize A4/A4: "size"
*PaperDimension A4/A4: "595 842"
"""


def finishings_of(*options):
    text = "".join(
        f"*OpenUI *{keyword}: PickOne\n"
        + "".join(f'*{keyword} {c}: "{code}"\n' for c, code in choices)
        for keyword, *choices in options
    )
    return ppd.read(PAPER + text.encode()).finishings


def test_each_place_of_a_staple_or_holes_gets_its_number():
    found = finishings_of(
        (
            "StapleLocation",
            ("None/Off", "/Staple 0"),
            ("CenterW/2 at center", "/Staple booklet"),
            ("UpperRight/Top right", "/Staple a"),
            ("LeftW/2 at left", "/Staple b"),
            ("UpperLeft/Top left", "/Staple c"),
            ("BottomLeft_L/Bottom left (Landscape)", "/Staple d"),
        ),
        ("XPunch", ("False", ""), ("Right3/3 at right", "/Punch e"), ("Left4/4 holes", "/Punch f")),
    )
    assert {number: code[-1] for number, code in found.items()} == {
        "4": "c",
        "20": "c",
        "22": "a",
        "28": "b",
        "5": "f",
        "82": "f",
    }


def test_options_that_switch_no_finisher_on_are_not_offered():
    assert not finishings_of(
        ("Stapler", ("False/Not installed", ""), ("True/Installed", "")),
        ("StaplePosition", ("Left", "@PJL SET STAPLEPOSITION=LEFT")),
        ("Punch", ("None", ""), ("Two", "%% Punch by the vendor's filter")),
    )
