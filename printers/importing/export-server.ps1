# Run this as an administrator on the old print server. It changes nothing there. It writes one zip
# file with the server's printers, ports, drivers and settings, for "Import a print server" in WPRN.
param([string]$Path = "$env:COMPUTERNAME-printers.zip")

$ErrorActionPreference = 'Stop'
$Path = $ExecutionContext.SessionState.Path.GetUnresolvedProviderPathFromPSPath($Path)
if (Test-Path -LiteralPath $Path) { throw "$Path already exists. Delete it, or choose another -Path." }
$work = Join-Path ([IO.Path]::GetTempPath()) ([Guid]::NewGuid())
$settings, $drivers = 'settings', 'drivers' | ForEach-Object { [IO.Directory]::CreateDirectory((Join-Path $work $_)).FullName }

function Get-Fields($object, $names) {
    $fields = @{}
    foreach ($name in $names) { $fields[$name] = "$($object.$name)" }
    $fields
}

try {
    $server = @{ Format = 1; Name = $env:COMPUTERNAME }
    $server.Printers = @(Get-Printer -Full | ForEach-Object { Get-Fields $_ @('Name', 'ShareName', 'Shared', 'DriverName', 'PortName', 'Location', 'Comment', 'PermissionSDDL') })
    $server.Ports = @(Get-PrinterPort | ForEach-Object { Get-Fields $_ @('Name', 'PrinterHostAddress', 'PortNumber', 'Protocol', 'LprQueueName', 'SNMPCommunity') })
    $server.Drivers = @(Get-PrinterDriver | ForEach-Object { Get-Fields $_ @('Name', 'InfPath') })

    for ($number = 0; $number -lt $server.Printers.Count; $number++) {
        $name = $server.Printers[$number].Name
        Write-Host "Exporting the settings of $name"
        Start-Process rundll32.exe -Wait -ArgumentList "printui.dll,PrintUIEntry /q /Ss /n `"$name`" /a `"$(Join-Path $settings "$number.dat")`""
    }
    foreach ($folder in $server.Drivers | Where-Object { $_.InfPath } | ForEach-Object { Split-Path $_.InfPath } | Sort-Object -Unique) {
        Write-Host "Copying the driver in $folder"
        Copy-Item -LiteralPath $folder -Destination $drivers -Recurse -ErrorAction Continue
    }
    [IO.File]::WriteAllText((Join-Path $work 'server.json'), (ConvertTo-Json $server -Depth 4))
    Add-Type -AssemblyName System.IO.Compression.FileSystem
    [IO.Compression.ZipFile]::CreateFromDirectory($work, $Path)
    Write-Host "Wrote $Path. Upload it to WPRN under Printers, Import a print server."
} finally {
    Remove-Item -LiteralPath $work -Recurse -Force
}
