# Removes a printer. Its driver stays, as other printers may use it. It is safe to run again.

{% include "printers/scripts/common.ps1" %}
$printer = Find-Printer
if ($printer) { Remove-Printer -InputObject $printer }
if (-not (Get-Printer | Where-Object { $_.PortName -eq $PortName })) {
    Get-PrinterPort | Where-Object { $_.Name -eq $PortName } | Remove-PrinterPort -ErrorAction SilentlyContinue
}
Remove-ItemProperty -Path $RecordKey -Name $RecordName -ErrorAction SilentlyContinue
exit 0
