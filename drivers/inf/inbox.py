"""Printer files that come with Windows, so that a driver package need not hold them."""

_INBOX_FILES = frozenset(
    """
    unidrv.dll unidrvui.dll unidrv.hlp unires.dll stdnames.gpd stddtype.gdl stdschem.gdl
    stdschmx.gdl ttfsub.gpd locale.gpd msxpsinc.gpd pjl.gpd pjlmon.dll pclxl.dll pclxl.gpd
    p6disp.gpd p6font.gpd pcl4res.dll pcl5eres.dll pcl5ures.dll pscript5.dll ps5ui.dll pscript.hlp
    pscript.ntf pscrptfe.ntf ps_schm.gdl msxpsinc.ppd mxdwdrv.dll xpssvcs.dll plotter.dll
    plotui.dll plotui.hlp printconfig.dll winprint.dll ntprint.inf ntprint.cat
    """.split()  # noqa: SIM905
) | {"srgb color space profile.icm"}


def comes_with_windows(name: str) -> bool:
    return name.lower() in _INBOX_FILES
