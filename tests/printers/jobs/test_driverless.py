"""Jobs from clients without a driver, through the real converter."""

import io
import re
import struct
import subprocess
import threading
from contextlib import ExitStack

import pytest
from django.core.management import call_command

from printers.devices import statuses
from printers.devices.device import Device
from printers.driverless import conversion, sandbox
from printers.driverless.setup import advice_on
from printers.jobs import converting, help_desk
from printers.jobs.fitness import Destination
from printers.models import Printer, SettingsProfile
from printers.protocol.documents.formats import APPLE_RASTER, JPEG, PDF, POSTSCRIPT, PWG_RASTER, RAW
from printers.protocol.documents.media import size_in, with_size
from printers.protocol.ipp import values
from printers.protocol.ipp.codes import GroupTag, Operation, Status, Tag
from printers.protocol.ipp.structures import collection, members_of, number_range, resolutions
from printers.protocol.windows.bin_file import BinFile
from printers.protocol.windows.devmode import DevMode
from tests.support import documents, pages
from tests.support.devices import SocketDevice
from tests.support.driverless import A4, LETTER, LONG_EDGE, offered, options, send, sent_to
from tests.support.environment import ROOT
from wprn_site.demo import DRIVER_FOLDER

pytestmark = pytest.mark.usefixtures("tools")
VENDORS_LINES = b"""
*cupsFilter: "application/vnd.cups-postscript 0 /usr/bin/touch"
*FoomaticRIPCommandLine: "touch /tmp/ran"
*JCLBegin: "<1B>%-12345X@PJL JOB<0A>"
*JCLToPSInterpreter: "@PJL ENTER LANGUAGE = POSTSCRIPT<0A>"
*JCLEnd: "<1B>%-12345X"
*OpenUI *InputSlot: PickOne
*InputSlot Auto/Automatic: ""
*InputSlot Lower/Tray 2: "
  % the vendor's second tray
"
*End
*CloseUI: *InputSlot
"""


@pytest.fixture
def no_tools(monkeypatch):
    monkeypatch.setattr(sandbox, "_PACKAGES", {"ghostscript": ["a-missing-program"]})
    sandbox._check_programs.cache_clear()
    yield
    sandbox._check_programs.cache_clear()


@pytest.mark.one_database
def test_a_picture_is_fitted_to_the_paper(queue, old, socket_device):
    send(queue, old(paper="A5"), pages.jpeg(), JPEG)
    (page,) = pages.rendered(socket_device.documents[0])
    assert (page.size, pages.has_color(page)) == ((420, 595), True)


@pytest.mark.parametrize("language", ["postscript", "pdf"])
@pytest.mark.one_database
def test_the_queues_defaults_apply_unless_the_job_names_its_own(
    queue, old, socket_device, language
):
    printer = old(language=language, paper="A4", duplex="long-edge", color="mono")
    told = offered(queue, printer)
    defaults = [told.text(f"{name}-default") for name in ("media", "sides", "print-color-mode")]
    assert defaults == [A4, LONG_EDGE, "monochrome"]
    assert size_in(told.attributes["media-col-default"]) == (21000, 29700)
    send(queue, printer, pages.drawing(1, pages.LETTER))
    send(
        queue, printer, pages.drawing(1), media=LETTER, sides="one-sided", print_color_mode="color"
    )
    plain, chosen = socket_device.documents
    seen = [(p.size, pages.has_color(p)) for p, *_ in map(pages.rendered, (plain, chosen))]
    assert seen == [(pages.A4, False), (pages.LETTER, True)]
    two_sided = rb"/Duplex true /Tumble false|DUPLEX=ON"
    assert [bool(re.search(two_sided, each)) for each in (plain, chosen)] == [True, False]


@pytest.mark.parametrize("language", ["postscript", "pdf"])
@pytest.mark.one_database
def test_copies_and_page_ranges(queue, old, socket_device, language):
    original = pages.drawing(3)
    job = send(queue, old(language=language), original, copies=2, page_ranges=number_range(2, 3))
    got, wanted = pages.rendered(socket_device.documents[0]), pages.rendered(original)[1:] * 2
    assert max(pages.difference(*pair) for pair in zip(got, wanted, strict=True)) < 2
    assert job.pages == 4


def test_blank_backs_between_copies_are_not_counted(queue, old):
    assert send(queue, old(language="pdf"), pages.drawing(3), copies=2, sides=LONG_EDGE).pages == 6


@pytest.mark.parametrize(
    ("fields", "document"),
    [
        ({"mono_only": True}, b"%!PS"),
        ({"mono_only": True}, b"\x1b%-12345X"),
        ({"language": "pclxl"}, b"%!PS"),
        ({}, b"\x89PNG\r\n"),
    ],
)
def test_a_driverless_printer_refuses_what_it_cannot_print_rightly(queue, old, fields, document):
    answer = queue.call(old(**fields), Operation.PRINT_JOB, document, version=(1, 0))
    assert answer.code == Status.FORMAT_NOT_SUPPORTED


def test_an_ipp_devices_formats_outrank_an_old_language(queue, modern, ipp_device):
    send(queue, modern([PDF], language="pcl5"), pages.jpeg(), JPEG)
    assert ipp_device.documents[0].startswith(b"%PDF")


@pytest.mark.one_database
def test_pcl_carries_paper_sides_and_copies(queue, old, socket_device):
    for language in ("pcl5", "pclxl"):
        printer = old(name=language, language=language)
        send(queue, printer, pages.drawing(2), media=LETTER, sides="two-sided-short-edge", copies=2)
    pcl5, pclxl = socket_device.documents
    assert re.search(rb"\x1b&l2A", pcl5)  # Letter.
    assert re.search(rb"\x1b&l2S", pcl5)  # Bound at the short edge.
    assert pclxl.count(b"@PJL ENTER LANGUAGE = PCLXL") == 2
    assert pclxl.count(b"\xc0\x00\xf8\x25") == 4  # MediaSize is Letter, on each page.
    assert b"\xf8\x35" in pclxl  # DuplexPageMode.


def test_black_and_white_only_binds_driverless_jobs_alone(queue, old, driver, socket_device):
    printer, document = old(driver, mono_only=True), pages.drawing(1)
    told = offered(queue, printer)
    assert told.texts("print-color-mode-supported") == ["monochrome"]
    assert "SRGB24" not in told.texts("urf-supported")
    send(queue, printer, document, print_color_mode="color")
    send(queue, printer, document, RAW)
    assert not pages.has_color(pages.rendered(socket_device.documents[0])[0])
    assert socket_device.documents[1] == document


def test_bytes_from_a_vendors_driver_pass_untouched(queue, old, driver, socket_device):
    printer, pdf, code = old(driver, language="pclxl"), pages.drawing(1), documents.postscript(1)
    wrapped = b"\x1b%-12345X@PJL ENTER LANGUAGE=PDF\n" + pdf
    queue.add(printer, pdf)
    queue.add(printer, pdf, version=(1, 0), document_format=PDF)
    queue.add(printer, wrapped, document_format=PDF)
    queue.add(printer, code, document_format=RAW)
    queue.run()
    assert socket_device.documents == [pdf, pdf, wrapped, code]


def test_a_driverless_printer_recognises_an_unnamed_document(queue, old, socket_device):
    send(queue, old(), pages.drawing(1), RAW)
    assert socket_device.documents[0].startswith(b"%!PS")


def test_a_queue_with_no_known_language_passes_everything(queue, old, socket_device):
    printer = old(language="")
    assert offered(queue, printer).texts("document-format-supported") == [RAW]
    send(queue, printer, document := pages.drawing(1))
    assert socket_device.documents == [document]


def test_a_label_printer_refuses_a_pdf(queue, modern):
    printer = modern(["application/vnd.zebra-zpl"])
    for operation, named in ((Operation.VALIDATE_JOB, PDF), (Operation.PRINT_JOB, RAW)):
        answer = queue.call(printer, operation, pages.drawing(1), document_format=named)
        assert answer.code == Status.FORMAT_NOT_SUPPORTED
    assert "cannot print PDF" in answer.operation_group.text("status-message")
    assert (queue.stages(), queue.documents()) == ([], [])
    assert "ipp-everywhere" not in offered(queue, printer).texts("ipp-features-supported")


def test_without_the_programs_nothing_is_promised(queue, old, no_tools, admin_client):
    printer = old()
    told = offered(queue, printer)
    assert told.texts("document-format-supported") == [RAW, POSTSCRIPT]
    assert not told.texts("ipp-features-supported")
    answer = queue.call(printer, Operation.PRINT_JOB, pages.drawing(1), document_format=PDF)
    assert answer.code == Status.FORMAT_NOT_SUPPORTED
    for page in ("/admin/", f"/admin/printers/printer/{printer.pk}/change/"):
        assert "apt install ghostscript" in admin_client.get(page).text


def test_a_bad_document_fails_its_own_job_with_a_reason(queue, old, socket_device):
    printer = old()
    bad = [
        (documents.pdf(1, "secret"), PDF, "protected by a password"),
        (pages.drawing(2)[:900], PDF, "could not be read"),
        (b"No PDF at all", PDF, "could not be read"),
        (pages.jpeg()[:3000], JPEG, "could not be read"),
        (pages.raster()[:-2000], PWG_RASTER, "could not be read"),
    ]
    failed = [queue.add(printer, each, document_format=kind) for each, kind, _ in bad]
    assert send(queue, printer, pages.drawing(1), page_ranges=number_range(5, 6)).stage == "failed"
    assert send(queue, printer, pages.drawing(1)).stage == "printed"
    assert len(socket_device.documents) == 1
    for job, (*_, words) in zip(failed, bad, strict=True):
        assert words in queue.seen_by_client(printer, job).text("job-state-message")
    reason = queue.seen_by_client(printer, failed[0]).text("job-state-reasons")
    assert reason == "document-password-error"


@pytest.mark.parametrize(
    ("module", "cap", "value", "words"),
    [
        (conversion, "LONGEST_SECONDS", 0.01, "took too long"),
        (conversion, "SILENT_SECONDS", 0.01, "took too long"),
        (sandbox, "FILE_BYTES", 500, "more memory"),
    ],
)
@pytest.mark.one_database
def test_a_conversion_has_caps(queue, old, monkeypatch, module, cap, value, words):
    assert not sandbox.why_unavailable()
    monkeypatch.setattr(module, cap, value)
    assert re.search(words, send(queue, old(), pages.drawing(2)).outcome)


def test_the_sandbox_has_no_network_and_sees_nothing_of_the_site(files, socket_device, monkeypatch):
    monkeypatch.setenv("WPRN_SECRET_KEY", "kept from it")
    (secret := files.parent / "secret").write_text("kept from it")
    connect = f"echo a > /dev/tcp/127.0.0.1/{socket_device.port}"
    script = f"env; cat {secret}; ({connect}) || echo offline; touch /usr/bin/x /x || echo fixed"
    command = sandbox.command("bash", "-c", script)
    said = subprocess.run(command, env=sandbox.ENVIRONMENT, capture_output=True, text=True).stdout
    assert said.endswith("offline\nfixed\n")
    assert "kept from it" not in said
    assert not socket_device.begun


def test_the_sandbox_limits_memory_and_shows_only_code(settings):
    code = f"import os; print(os.path.exists({str(ROOT / 'README.md')!r})); bytes(3 * 1024**3)"
    done = subprocess.run(sandbox.python_command(code), capture_output=True, text=True)
    assert (done.stdout, done.stderr.split()[-1]) == ("False\n", "MemoryError")


@pytest.mark.parametrize(("switch", "words"), [("1", "wprn.apparmor"), ("0", "user namespaces")])
def test_staff_learn_why_the_sandbox_cannot_start(monkeypatch, tmp_path, switch, words):
    (tmp_path / "switch").write_text(switch)
    monkeypatch.setattr(sandbox, "_APPARMOR_SWITCH", tmp_path / "switch")
    monkeypatch.setattr(sandbox, "_VISIBLE", ())
    monkeypatch.setattr(sandbox, "_has_worked", False)
    assert words in sandbox._check_programs.__wrapped__(0)


@pytest.mark.parametrize(
    "report",
    [b'{"converted": ["", 9, 1]}', b'{"converted": ["", 1, -1]}', b'{"problem": 1}', b"[" * 9999],
)
def test_a_converters_report_is_not_trusted(queue, old, monkeypatch, report):
    monkeypatch.setattr(conversion._Converter, "run", lambda *_: (b"\n" + report, b""))
    assert "could not be read" in send(queue, old(), pages.drawing(1)).outcome


def test_a_job_waits_while_the_sandbox_cannot_start(queue, old, monkeypatch):
    assert not sandbox.why_unavailable()
    queue.add(old(), pages.drawing(1), document_format=PDF)
    with monkeypatch.context() as broken:
        broken.setattr(sandbox, "_VISIBLE", ())
        queue.run(queue.says("The server cannot convert documents now"))
    queue.run()
    assert queue.stages() == ["printed"]


def test_a_job_is_converted_once_while_its_device_is_off(queue, add_printer, monkeypatch):
    with SocketDevice() as device:
        pass
    orders, convert = [], conversion.convert
    monkeypatch.setattr(conversion, "convert", lambda *given: orders.append(0) or convert(*given))
    printer = add_printer(None, device_uri=device.uri, language="postscript")
    job = queue.add(printer, pages.drawing(1), document_format=PDF)
    queue.run(queue.says("is off"), lambda: help_desk.cancel(job), queue.is_done)
    assert (len(orders), queue.stages(), queue.documents()) == (1, ["canceled"], [])


def test_a_slow_conversion_shows_only_while_it_runs(queue, add_printer, monkeypatch):
    with SocketDevice() as device:
        pass
    may_finish, convert = threading.Event(), conversion.convert

    def convert_slowly(*arguments):
        may_finish.wait(30)
        return convert(*arguments)

    monkeypatch.setattr(conversion, "convert", convert_slowly)
    printer = add_printer(None, device_uri=device.uri, language="postscript")
    for _ in range(2):
        queue.add(printer, pages.drawing(1), document_format=PDF)
    converting = ["Being prepared for the printer. ", "Waiting for its turn. "]
    queue.run(lambda: queue.told() == converting, may_finish.set, queue.says("is off"))
    assert queue.told() == ["Waiting for its turn. "] * 2


def test_the_drivers_ppd_gives_trays_paper_and_duplex_code(queue, old, upload, socket_device):
    files = {each.name: each.read_bytes() for each in DRIVER_FOLDER.iterdir()}
    own = files["wprndemo.ppd"].replace(b"/Tumble false>>", b"/Tumble false /Own 1>>")
    files["wprndemo.ppd"] = (own + VENDORS_LINES).replace(b"\n", b"\r\n")
    driver = upload(files).versions.first().driver
    printer = old(driver, can_color="", can_duplex="", tray="lower", paper="A4")
    call_command("build_webpnp", stdout=io.StringIO())
    told = offered(queue, printer)
    assert told.texts("media-supported") == [A4, LETTER]
    assert told.texts("media-source-supported") == ["auto", "tray-2"]
    assert (told.number("color-supported"), len(told.texts("sides-supported"))) == (1, 3)
    send(queue, printer, pages.drawing(1), sides=LONG_EDGE)
    (got,) = socket_device.documents
    assert got.startswith(b"\x1b%-12345X@PJL")
    assert b"/Own 1" in got
    assert b"the vendor's second tray" in got
    assert b"touch" not in got


def test_options_that_will_not_happen_are_named(queue, old):
    printer, asked = old(can_duplex="no"), options(sides=LONG_EDGE, media=A4, copies=2)
    given = {"document_format": PDF, "groups": asked}
    answer = queue.call(printer, Operation.VALIDATE_JOB, **given)
    assert list(answer.group(GroupTag.UNSUPPORTED).attributes) == ["sides"]
    strict = queue.call(printer, Operation.VALIDATE_JOB, ipp_attribute_fidelity=True, **given)
    assert strict.code == Status.ATTRIBUTES_NOT_SUPPORTED


def test_web_point_and_print_is_told_the_same_with_and_without_a_language(queue, old, driver):
    before = offered(queue, printer := old(driver, language="", paper="A4"), (1, 0)).attributes
    Printer.objects.update(language="postscript", mono_only=True)
    after = offered(queue, printer, (1, 0)).attributes
    assert before | {"printer-up-time": 0} == after | {"printer-up-time": 0}


def test_an_ipp_device_gets_its_own_format_with_the_queues_defaults(queue, modern, ipp_device):
    printer = modern([PDF], paper="A4", duplex="long-edge", mono_only=True)
    overrides = collection({"print-color-mode": values(Tag.KEYWORD, "color")})
    send(
        queue, printer, document := pages.drawing(1), print_color_mode="color", overrides=overrides
    )
    asked = sent_to(ipp_device).group(GroupTag.JOB)
    assert {name: asked.text(name) for name in asked.attributes} == {
        "media": A4,
        "sides": LONG_EDGE,
        "print-color-mode": "monochrome",
    }
    assert ipp_device.documents == [document]


@pytest.mark.parametrize("is_polled", [True, False])
@pytest.mark.one_database
def test_an_ipp_device_without_pdf_gets_its_raster(queue, modern, ipp_device, is_polled):
    more = {
        "pwg-raster-document-resolution-supported": resolutions(360, 600),
        "pwg-raster-document-type-supported": values(Tag.KEYWORD, "sgray_8", "srgb_8"),
        "pwg-raster-document-sheet-back": values(Tag.KEYWORD, "rotated"),
    }
    media = collection(with_size({}, A4))
    printer = modern([PWG_RASTER], more, is_polled)
    job = send(queue, printer, pages.drawing(1), media_col=media, copies=2, sides=LONG_EDGE)
    assert job.stage == "printed", job.outcome
    (got,), request = ipp_device.documents, sent_to(ipp_device)
    assert request.operation_group.text("document-format") == PWG_RASTER
    assert request.group(GroupTag.JOB).text("media") == A4
    assert "copies" not in request.group(GroupTag.JOB).attributes
    assert got.count(b"PwgRaster\0") == 4  # Each copy has a sheet of its own.
    assert struct.unpack_from(">III", got, 4 + 272) == (1, 360, 360)  # Duplex, and the resolution.
    assert struct.unpack_from(">I", got, 4 + 400) == (19,)  # sRGB.


@pytest.mark.one_database
def test_an_ipp_device_with_only_apple_raster(queue, modern, ipp_device):
    printer = modern([APPLE_RASTER], {"urf-supported": values(Tag.KEYWORD, "W8", "RS300")})
    send(queue, printer, pages.jpeg(), JPEG)
    assert ipp_device.documents[0].startswith(b"UNIRAST\0")


def test_close_job_cancel_my_jobs_and_identify(queue, modern, ipp_device, client):
    printer = modern([PDF], {"identify-actions-supported": values(Tag.KEYWORD, "flash")})
    closed = queue.add(printer, operation=Operation.CREATE_JOB)
    assert queue.call(printer, Operation.CLOSE_JOB, job_id=closed.pk).code == Status.OK
    theirs, _ = (queue.add(printer, requesting_user_name=each) for each in ("bob", "ann"))
    cancel = lambda **more: queue.call(printer, Operation.CANCEL_MY_JOBS, **more).code
    assert cancel(requesting_user_name="ann", job_ids=theirs.pk) == Status.NOT_POSSIBLE
    assert cancel(requesting_user_name="bob", address="127.0.0.2") == Status.OK
    assert cancel(requesting_user_name="ann") == Status.OK
    assert queue.stages() == ["printed", "waiting", "canceled"]
    for _ in range(2):
        assert queue.call(printer, Operation.IDENTIFY_PRINTER).code == Status.OK
    assert [each.code for each in ipp_device.requests].count(Operation.IDENTIFY_PRINTER) == 1
    assert "“Identify” for this printer" in client.get(printer.get_absolute_url()).text


def test_a_job_moves_only_to_a_printer_that_can_print_it(queue, old, driver, socket_device):
    printer, other = old(holds_jobs=True), old(driver, "other", language="pclxl")
    job, raw = (queue.add(printer, pages.drawing(1), document_format=PDF), queue.add(printer))
    with pytest.raises(help_desk.JobError, match="not known to print"):
        help_desk.move(job, old(name="unknown", language=""))
    with pytest.raises(help_desk.JobError, match="same model"):
        help_desk.move(raw, other)
    help_desk.move(job, other)
    queue.run(lambda: "printed" in queue.stages())
    assert b"PCLXL" in socket_device.documents[0]


def test_a_test_page_goes_through_conversion(queue, old, socket_device):
    help_desk.print_test_page(old(language="pclxl"), "staff", "127.0.0.1")
    queue.run()
    assert b"PCLXL" in socket_device.documents[0]


def test_a_collection_is_read_back():
    members = with_size({"media-source": values(Tag.KEYWORD, "auto")}, LETTER)
    assert members_of(collection(members) + collection({})) == members


@pytest.mark.parametrize(("sides", "mode"), [("one-sided", b"0"), (LONG_EDGE, b"1")])
@pytest.mark.one_database
def test_pcl5_asks_for_the_jobs_own_sides(queue, old, socket_device, sides, mode):
    send(queue, old(language="pcl5"), pages.drawing(3), sides=sides)
    assert re.findall(rb"\x1b&l([0-9])S", socket_device.documents[0]) == [mode]


def why_unfit(job, printer):
    return help_desk.why_unfit(job, job.printer, Destination.of(printer))


def test_a_job_that_needs_converting_moves_to_no_printer_that_passes_it_on(queue, old, driver):
    passing = old(driver, "passing", language="")
    converted = queue.add(old(driver), pages.drawing(1), document_format=PDF)
    passed = queue.add(old(driver, "alike", language=""), pages.drawing(1), document_format=PDF)
    assert "not known to print" in why_unfit(converted, passing)
    assert not why_unfit(passed, passing)


def test_two_devices_of_unknown_models_are_not_alike(queue, old):
    job = queue.add(old(language=""))
    assert "same model" in why_unfit(job, old(name="other", language=""))


def test_black_and_white_only_binds_moved_and_waiting_jobs(queue, old, socket_device):
    job = queue.add(printer := old(), documents.postscript(1), document_format=POSTSCRIPT)
    assert "black and white only" in why_unfit(job, old(name="mono", mono_only=True))
    Printer.objects.update(mono_only=True)
    queue.run()
    assert ("black and white only" in queue.told()[0], socket_device.documents) == (True, [])
    assert POSTSCRIPT not in offered(queue, printer).texts("document-format-supported")


def test_a_profiles_defaults_apply_where_the_printer_has_none(queue, old, driver):
    def profile_with(**chosen):
        return BinFile(DevMode.plain().changed("", chosen)).encode()

    content = profile_with(paper="Letter", duplex="long-edge", color="color", tray=257)
    profile = SettingsProfile.objects.create(name="Usual", driver=driver, bin_file=content)
    printer = old(driver, profile=profile, color="mono")
    told = offered(queue, printer)
    defaults = [told.text(f"{name}-default") for name in ("media", "sides", "print-color-mode")]
    assert defaults == [LETTER, LONG_EDGE, "monochrome"]
    revision = Printer.objects.get().revision
    profile.save()
    assert Printer.objects.get().revision != revision  # So web processes read the profile again.


def test_a_label_printer_gets_no_test_page_in_a_language_that_staff_guessed(queue, modern):
    printer = modern(["application/vnd.zebra-zpl"], language="postscript")
    assert "needs its vendor's driver" in advice_on(printer)[0]
    with pytest.raises(help_desk.JobError, match="Nothing was sent"):
        help_desk.print_test_page(printer, "staff", "127.0.0.1")


def test_defaults_that_cannot_happen_are_warned_of_and_not_shown(old, client):
    possible = old(color="color", duplex="long-edge")
    impossible = old(name="b", color="color", duplex="long-edge", mono_only=True, can_duplex="no")
    for printer, count in ((possible, 2), (impossible, 0)):
        assert len(client.get(printer.get_absolute_url()).context["defaults"]) == count
        assert len(advice_on(printer)) == 2 - count


def test_an_unpolled_driverless_printer_gets_no_warning_about_a_vendors_driver(modern):
    assert advice_on(modern([PDF], is_polled=False, mono_only=True)) == []


def test_the_portals_ready_filter_leaves_out_a_printer_that_serves_nobody(old, client):
    for printer in (works := old(), old(name="unset", language="")):
        statuses.record_contact(Device.of(printer), "")
    assert [each.printer for each in client.get("/printers/?state=ready").context["page"]] == [
        works
    ]


def test_a_damaged_profile_stops_no_job_and_no_page(queue, old, driver, client):
    profile = SettingsProfile.objects.create(name="Usual", driver=driver, bin_file=b"junk")
    printer = old(driver, profile=profile)
    assert send(queue, printer, pages.drawing(1)).stage == "printed"
    assert client.get(printer.get_absolute_url()).status_code == 200


def test_a_job_for_a_raster_device_moves_to_no_printer_that_passes_it_on(
    queue, modern, old, driver
):
    printer = modern([PWG_RASTER])
    Printer.objects.update(driver=driver)
    job = queue.add(printer, pages.drawing(1), document_format=PDF)
    assert "not known to print" in why_unfit(job, old(driver, language=""))


def test_one_pcs_endless_documents_stop_nobody_elses_conversions(queue, add_printer, monkeypatch):
    convert, running = conversion.convert, set()

    def endless_if_small(chunks, order, sink, called_off):
        if len(document := b"".join(chunks)) < 20:
            running.add(called_off)
            called_off.wait(60)
            running.discard(called_off)
        return convert([document], order, sink, called_off)

    monkeypatch.setattr(conversion, "convert", endless_if_small)
    monkeypatch.setattr(converting, "_SLOTS", 4)
    monkeypatch.setattr(converting, "_QUICK_SECONDS", 3)
    with ExitStack() as stack:
        uris = [stack.enter_context(SocketDevice()).uri for _ in range(6)]
        printers = [add_printer(None, uri[-5:], device_uri=uri, language="pdf") for uri in uris]
        for printer in printers[:4]:
            queue.add(printer, b"%PDF-1.4", document_format=PDF)
        add_others = lambda: [
            queue.add(printer, pages.drawing(1), document_format=PDF, address=address)
            for printer, address in zip(printers[4:], ["10.0.0.2", "127.0.0.1"], strict=True)
        ]
        queue.run(
            lambda: len(running) >= 2,
            add_others,
            lambda: queue.stages() == ["waiting"] * 4 + ["printed"] * 2,
            lambda: len(running) == 2,
        )


def test_a_conversion_never_fills_the_disk(queue, old, monkeypatch):
    queue.add(old(), pages.drawing(1), document_format=PDF)
    monkeypatch.setattr(converting, "_SMALL_BYTES", 0)
    monkeypatch.setattr("printers.jobs.documents.room_on_disk", lambda: 1000)
    queue.run()
    assert queue.told()[0].startswith("Failed: The server's disk has no room")
