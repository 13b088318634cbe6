# Removes the WPRN agent, and the printers that it has installed.
$ErrorActionPreference = 'Stop'
& (Join-Path $PSScriptRoot 'agent.ps1') -Task uninstall
exit $LASTEXITCODE
