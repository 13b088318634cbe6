# For Intune: prints a line and exits with 0 if the printer is installed and matches this script.

{% include "printers/scripts/common.ps1" with task="detect" %}if ($result -eq 0) { Write-Output "$PrinterName is installed." }
exit $result
