# For Intune: prints a line and exits with 0 if this version of the WPRN agent is installed.
$programs = if ($env:ProgramW6432) { $env:ProgramW6432 } else { $env:ProgramFiles }
$path = Join-Path $programs 'WPRN\version.txt'
$version = Get-Content -LiteralPath $path -ErrorAction SilentlyContinue
$task = Get-ScheduledTask -TaskName 'WPRN printers' -ErrorAction SilentlyContinue
if ($task -and $version -eq 'VERSION') {
    Write-Output 'Installed'
    exit 0
}
exit 1
