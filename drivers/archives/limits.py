"""Limits on what is read from a driver package. docs/driver-packages.md lists them for staff."""

MIB = 1024**2
GIB = 1024**3

UPLOAD_BYTES = 2 * GIB
EXPANDED_BYTES = 4 * GIB
FILE_COUNT = 50_000
PATH_CHARACTERS = 1024
NESTING = 4
EXTRACTOR_SECONDS = 900
INSTALLER_VARIANTS = 16

INF_BYTES = 16 * MIB
INF_FIELD_CHARACTERS = 4096
MODEL_CHARACTERS = 260  # The longest model name that Windows accepts.
INF_EXPANDED_CHARACTERS = 64 * MIB
CATALOG_BYTES = 32 * MIB
REPAIRABLE_BYTES = 32 * MIB

# The cabinet format's own limits: 16-bit counts, 32 KiB blocks and signed 32-bit offsets.
CABINET_FILES = 0xFFFF
CABINET_FOLDER_BYTES = 0xFFFF * 0x8000
CABINET_BYTES = 0x7FFFFFFF
CABINET_NAME_BYTES = 255

READ_CHUNK = MIB
