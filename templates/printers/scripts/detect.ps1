{% load printers %}{% autoescape off %}# Prints a line and exits with 0 if this version of the printer is installed.

{% include "printers/scripts/common.ps1" %}
$Hashes = @({% for package in packages %}{{ package.file_sha256|powershell }}{% if not forloop.last %}, {% endif %}{% endfor %})
$record = Get-ItemProperty -Path $RecordKey -ErrorAction SilentlyContinue
$printer = Find-Printer
if ($printer -and $printer.PortName -eq $PortName -and $record -and $Hashes -contains $record.$RecordName) {
    Write-Output 'Installed'
    exit 0
}
exit 1
{% endautoescape %}
