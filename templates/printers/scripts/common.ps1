{% load printers %}{% autoescape off %}$ErrorActionPreference = 'Stop'
$PrinterName = {{ printer.name|powershell }}
$PortName = {{ port|powershell }}
$RecordKey = 'HKLM:\SOFTWARE\WPRN\Printers'
$RecordName = {{ printer.uuid|powershell }}

# Intune starts 32-bit PowerShell, which sees no pnputil and another registry.
if ([Environment]::Is64BitOperatingSystem -and -not [Environment]::Is64BitProcess) {
    $native = Join-Path $env:SystemRoot 'Sysnative\WindowsPowerShell\v1.0\powershell.exe'
    $switches = @($PSBoundParameters.GetEnumerator() | Where-Object { $_.Value } | ForEach-Object { '-' + $_.Key })
    & $native -NoProfile -ExecutionPolicy Bypass -File $PSCommandPath @switches
    exit $LASTEXITCODE
}

# Not by -Name, which takes brackets and stars in a name for wildcards.
function Find-Printer {
    Get-Printer | Where-Object { $_.Name -eq $PrinterName }
}{% endautoescape %}
