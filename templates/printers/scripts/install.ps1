{% load printers %}{% autoescape off %}# Installs a printer and its driver. Run it as an administrator; it is safe to run again.
# -TrustPublisher adds the driver's signer to this PC's trusted publishers, so that none is asked.
param([switch]$TrustPublisher)

{% include "printers/scripts/common.ps1" %}
$Location = {{ printer.location|powershell }}
$Comment = {{ printer.comment|powershell }}
$Packages = @{}{% for package in packages %}
$Packages[{{ package.architecture|powershell }}] = @{
    Url = {{ package.url|powershell }}
    File = {{ package.digest|slice:":16"|add:".webpnp"|powershell }}
    Sha256 = {{ package.file_sha256|powershell }}
    Driver = {{ package.model_name|powershell }}
}{% endfor %}

# No cmdlet sets a whole DEVMODE or a printer's registry values, so this calls the spooler.
$SettingsCode = @'
{% include "printers/scripts/settings.cs" %}'@

function Receive-Driver($package, $destination) {
    $bundled = if ($PSScriptRoot) { Join-Path $PSScriptRoot $package.File }
    if ($bundled -and (Test-Path -LiteralPath $bundled)) {
        Copy-Item -LiteralPath $bundled -Destination $destination
    } else {
        [Net.ServicePointManager]::SecurityProtocol = [Net.ServicePointManager]::SecurityProtocol -bor 3072 # TLS 1.2
        try {
            (New-Object Net.WebClient).DownloadFile($package.Url, $destination)
        } catch {
            throw "The driver cannot be downloaded. If this script is old, get it again from the printer's page. $_"
        }
    }
    if ((Get-FileHash -LiteralPath $destination -Algorithm SHA256).Hash -ne $package.Sha256) {
        throw 'The driver package is not the one that this script was made for. Nothing was installed.'
    }
}

function Expand-Cabinet($cabinet, $folder) {
    & (Join-Path $env:SystemRoot 'System32\expand.exe') $cabinet '-F:*' $folder | Out-Null
    if ($LASTEXITCODE -ne 0) { throw "The driver cannot be unpacked (code $LASTEXITCODE)." }
}

# By name alone, Windows would take the newest staged version, and so undo a rollback.
function Find-StagedInf($inf) {
    $name = [IO.Path]::GetFileName($inf)
    $hash = (Get-FileHash -LiteralPath $inf).Hash
    $repository = Join-Path $env:SystemRoot 'System32\DriverStore\FileRepository'
    foreach ($folder in [IO.Directory]::GetDirectories($repository, $name + '_' + $architecture + '_*')) {
        $staged = Join-Path $folder $name
        if ((Test-Path -LiteralPath $staged) -and (Get-FileHash -LiteralPath $staged).Hash -eq $hash) { return $staged }
    }
    return $inf
}

function Add-Publishers($folder) {
    $store = New-Object Security.Cryptography.X509Certificates.X509Store('TrustedPublisher', 'LocalMachine')
    $store.Open('ReadWrite')
    foreach ($catalog in Get-ChildItem -LiteralPath $folder -Filter '*.cat') {
        $signature = Get-AuthenticodeSignature -LiteralPath $catalog.FullName
        if ($signature.Status -eq 'Valid') { $store.Add($signature.SignerCertificate) }
    }
    $store.Close()
}

$user = New-Object Security.Principal.WindowsPrincipal([Security.Principal.WindowsIdentity]::GetCurrent())
if (-not $user.IsInRole([Security.Principal.WindowsBuiltInRole]::Administrator)) {
    throw 'Run this script as an administrator.'
}
$architecture = (Get-ItemProperty 'HKLM:\SYSTEM\CurrentControlSet\Control\Session Manager\Environment').PROCESSOR_ARCHITECTURE
$package = $Packages[$architecture]
if (-not $package) { throw "This printer has no driver for $architecture PCs." }

$work = Join-Path ([IO.Path]::GetTempPath()) ([Guid]::NewGuid().ToString())
$files = Join-Path $work 'files'
[IO.Directory]::CreateDirectory($files) | Out-Null
try {
    $cabinet = Join-Path $work 'package.cab'
    Receive-Driver $package $cabinet
    Expand-Cabinet $cabinet $files
    $options = [IO.File]::ReadAllText((Join-Path $files 'cab_ipp.dat'), [Text.Encoding]::Unicode)
    if ($options -cmatch '^/if /Q "([^"]+)"') { Expand-Cabinet (Join-Path $files $Matches[1]) $files }
    $inf = Join-Path $files ([regex]::Match($options, ' /f "([^"]+)"').Groups[1].Value)

    if ($TrustPublisher) { Add-Publishers $files }
    & (Join-Path $env:SystemRoot 'System32\pnputil.exe') '/add-driver' $inf
    # 259: it is already staged. 3010: a restart is due.
    if (@(0, 259, 3010) -notcontains $LASTEXITCODE) {
        throw "Windows refused the driver (code $LASTEXITCODE). If you trust its publisher, add -TrustPublisher."
    }
    Add-PrinterDriver -Name $package.Driver -InfPath (Find-StagedInf $inf)
{% if socket %}
    if (-not (Get-PrinterPort | Where-Object { $_.Name -eq $PortName })) {
        Add-PrinterPort -Name $PortName -PrinterHostAddress {{ socket.host|powershell }} -PortNumber {{ socket.port }}
    }
{% else %}
    # A port that is a URL comes into being with its printer, if Windows has this feature.
    $feature = Get-WindowsOptionalFeature -Online | Where-Object { $_.FeatureName -like 'Printing-*InternetPrinting-Client' }
    if ($feature -and $feature.State -ne 'Enabled') {
        throw 'Turn on the Windows feature Internet Printing Client, restart, and run this again.'
    }
{% endif %}
    $printer = Find-Printer
    if ($printer -and $printer.PortName -ne $PortName) {
        Remove-Printer -InputObject $printer
        $printer = $null
    }
    if ($printer) {
        Set-Printer -InputObject $printer -DriverName $package.Driver -Location $Location -Comment $Comment
    } else {
        Add-Printer -Name $PrinterName -DriverName $package.Driver -PortName $PortName -Location $Location -Comment $Comment
    }

    try {
        if (-not ('WprnSettings' -as [type])) { Add-Type -TypeDefinition $SettingsCode }
        [WprnSettings]::Apply($PrinterName, [IO.File]::ReadAllBytes((Join-Path $files 'cab_ipp.bin')))
    } catch {
        throw "The printer is installed, but its defaults could not be set. $_"
    }

    if (-not (Test-Path $RecordKey)) { New-Item -Path $RecordKey -Force | Out-Null }
    Set-ItemProperty -Path $RecordKey -Name $RecordName -Value $package.Sha256
    Write-Output "Installed $PrinterName."
} finally {
    Remove-Item -LiteralPath $work -Recurse -Force -ErrorAction SilentlyContinue
}
exit 0
{% endautoescape %}
