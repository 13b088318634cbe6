# Tries each thing that the installed agent needs of Windows. Run it as an administrator.
$ErrorActionPreference = 'Stop'
& (Join-Path $PSScriptRoot 'agent.ps1') -Task check
exit $LASTEXITCODE
