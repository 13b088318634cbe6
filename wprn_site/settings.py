"""Django's settings, read from the environment. docs/settings.md describes each WPRN_* variable."""

from datetime import timedelta
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from csp.constants import NONE, SELF
from django.utils.functional import lazy

from wprn_site import environment as env

DATA_DIR = env.read("WPRN_DATA_DIR", Path, "data").expanduser().absolute()
SCRATCH_DIR = DATA_DIR / "tmp"
DEFAULT_BASE_URL = "http://localhost:8631"
BASE_URLS = env.read("WPRN_BASE_URLS", env.base_urls, DEFAULT_BASE_URL)
TRUSTED_PROXIES = env.read("WPRN_TRUSTED_PROXIES", env.networks)
TLS_CERTIFICATE = env.read("WPRN_TLS_CERTIFICATE", str)
TLS_KEY = env.read("WPRN_TLS_KEY", str)
DRIVER_ROOTS = env.read("WPRN_DRIVER_ROOTS", env.certificates)
METRICS_TOKEN = env.read("WPRN_METRICS_TOKEN", str)
DEVICE_TIMEOUT = env.read(
    "WPRN_DEVICE_TIMEOUT", lambda value: env.seconds(value) if value else None
)
MAX_JOB_MB = env.read("WPRN_MAX_JOB_MB", env.whole_number, "2000")
MAX_QUEUE_MB = env.read("WPRN_MAX_QUEUE_MB", env.whole_number, "100000")
MAX_QUEUE_JOBS = env.read("WPRN_MAX_QUEUE_JOBS", env.whole_number, "100000")
MAX_WAIT_HOURS = env.read("WPRN_MAX_WAIT_HOURS", env.whole_number, "72")
KEEP_JOB_TITLES = env.read("WPRN_KEEP_JOB_TITLES", env.flag)
KEEP_USAGE_MONTHS = env.read("WPRN_KEEP_USAGE_MONTHS", env.whole_number, "24")
KEEP_USAGE_USERS = env.read("WPRN_KEEP_USAGE_USERS", env.flag, "true")
SNMP = env.read("WPRN_SNMP", env.flag, "true")
MDNS_INTERFACES = env.read("WPRN_MDNS_INTERFACES", env.items)
TIME_ZONE = env.read("WPRN_TIME_ZONE", env.time_zone, "UTC")
DEBUG = env.read("WPRN_DEBUG", env.flag)
# Lazy, so that commands which store nothing make no key file.
SECRET_KEY = env.read("WPRN_SECRET_KEY", str) or lazy(env.stored_secret_key, str)(
    DATA_DIR / "secret_key"
)

DATABASES = {
    "default": env.read("WPRN_DATABASE_URL", env.database)
    or {"ENGINE": "django.db.backends.sqlite3", "NAME": DATA_DIR / "wprn.sqlite3"}
}
_database_options: dict[str, Any] = (
    {
        # Each commit is synced, so that an accepted job survives a power cut. Deleted data, such
        # as a finished job's key, is overwritten.
        "init_command": "PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; PRAGMA secure_delete=ON",
        # Several processes write: each waits for its turn instead of failing.
        "transaction_mode": "IMMEDIATE",
        "timeout": 30,
    }
    if "sqlite" in DATABASES["default"]["ENGINE"]
    else {"connect_timeout": 5}
)
DATABASES["default"]["OPTIONS"] = _database_options | DATABASES["default"].get("OPTIONS", {})
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"

_s3 = {
    "bucket_name": env.read("WPRN_S3_BUCKET", str),
    "endpoint_url": env.read("WPRN_S3_ENDPOINT_URL", env.web_address) or None,
    "public_url": env.read("WPRN_S3_PUBLIC_URL", env.web_address),
    "through_server": env.read("WPRN_S3_THROUGH_SERVER", env.flag),
}
STORAGES: dict[str, dict[str, Any]] = {
    "default": {"BACKEND": "drivers.storage.s3.S3Store", "OPTIONS": _s3}
    if _s3["bucket_name"]
    else {"BACKEND": "drivers.storage.disk.DiskStore", "OPTIONS": {"location": DATA_DIR / "files"}},
    "staticfiles": {"BACKEND": "django.contrib.staticfiles.storage.StaticFilesStorage"},
}
# Each process caches what it knows about devices. Processes need not share this cache.
CACHES = {
    "default": {
        "BACKEND": "django.core.cache.backends.locmem.LocMemCache",
        "OPTIONS": {"MAX_ENTRIES": 10_000},
    }
}
TASKS = {"default": {"BACKEND": "django_tasks_db.DatabaseBackend"}}

INSTALLED_APPS = [
    "wprn_site.apps.SiteConfig",
    "printers",
    "drivers",
    "wprn_site.apps.SiteAdminConfig",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.sessions",
    "django.contrib.messages",
    "django.contrib.staticfiles",
    "django_tasks_db",
    "axes",
    "rest_framework",
    "django_filters",
    "drf_spectacular",
    "drf_spectacular_sidecar",
    "knox",
    # allauth is installed even if single sign-on is off, so turning that on needs no migration.
    "allauth",
    "wprn_site.apps.SignOnConfig",
    "allauth.socialaccount",
    "allauth.socialaccount.providers.openid_connect",
]
MIDDLEWARE = [
    "printers.serving.middleware.ProxyMiddleware",
    "printers.serving.middleware.BadPathMiddleware",
    "wprn_site.server.monitoring.MonitoringMiddleware",
    "django.middleware.security.SecurityMiddleware",
    "servestatic.middleware.ServeStaticMiddleware",
    "csp.middleware.CSPMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "printers.serving.middleware.CommonMiddleware",
    "wprn_site.server.request_limits.BodyLimitMiddleware",
    "wprn_site.server.request_limits.QueryLimitMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
    "allauth.account.middleware.AccountMiddleware",
    "axes.middleware.AxesMiddleware",
]
ROOT_URLCONF = "wprn_site.urls"
WSGI_APPLICATION = "wprn_site.wsgi.application"
_package = Path(__file__).parent
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        # A wheel holds the templates inside this package, where APP_DIRS finds them.
        "DIRS": [] if (_package / "templates").is_dir() else [_package.parent / "templates"],
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ]
        },
    }
]
USE_I18N = False
STATIC_URL = "/static/"
STATIC_ROOT = DATA_DIR / "static"  # Only for a proxy: WPRN itself needs no collectstatic.
SERVESTATIC_USE_FINDERS = True
SERVESTATIC_USE_MANIFEST = False
FILE_UPLOAD_HANDLERS = ["django.core.files.uploadhandler.TemporaryFileUploadHandler"]
DATA_UPLOAD_MAX_NUMBER_FIELDS = 20_000  # A confirmed bulk action posts one for each printer.

_bases = [urlsplit(url) for url in BASE_URLS]
ALLOWED_HOSTS = [
    *(base.netloc.removesuffix(f":{base.port}") for base in _bases),
    *("localhost", "127.0.0.1", "[::1]"),
]
CSRF_TRUSTED_ORIGINS = BASE_URLS
# If the first base URL is HTTPS, staff log in only there. The portal works on all of them.
SESSION_COOKIE_SECURE = CSRF_COOKIE_SECURE = SECURE_SSL_REDIRECT = _bases[0].scheme == "https"
SECURE_PROXY_SSL_HEADER = ("wprn.scheme", "https")  # Set only for a trusted proxy's requests.
SECURE_SSL_HOST = _bases[0].netloc
SECURE_REDIRECT_EXEMPT = [r"^(?!(admin|api|sso)/)"]
# HSTS covers a whole host, so it would stop browsers from using a base URL with HTTP.
SECURE_HSTS_SECONDS = 30 * 24 * 3600 if all(base.scheme == "https" for base in _bases) else 0
SILENCED_SYSTEM_CHECKS = [
    "security.W004",  # HSTS, as above.
    "security.W005",  # HSTS for subdomains, and its preloading, are the domain owner's to decide.
    "security.W021",
]
CONTENT_SECURITY_POLICY = {
    "DIRECTIVES": {
        "default-src": [SELF],
        "base-uri": [NONE],
        "form-action": [SELF],
        "frame-ancestors": [NONE],
        "object-src": [NONE],
    }
}

AUTHENTICATION_BACKENDS = [
    "axes.backends.AxesStandaloneBackend",
    "django.contrib.auth.backends.ModelBackend",
]
AUTH_PASSWORD_VALIDATORS = [
    {"NAME": f"django.contrib.auth.password_validation.{name}Validator"}
    for name in ("UserAttributeSimilarity", "MinimumLength", "CommonPassword", "NumericPassword")
]
AXES_FAILURE_LIMIT = 5
AXES_COOLOFF_TIME = timedelta(minutes=15)
AXES_LOCKOUT_PARAMETERS = [["username", "ip_address"]]
AXES_CLIENT_IP_CALLABLE = "printers.serving.proxies.nearest_address"
AXES_LOCKOUT_TEMPLATE = "locked_out.html"
AXES_RESET_ON_SUCCESS = True
AXES_DISABLE_ACCESS_LOG = True
AXES_ENABLE_ADMIN = False

ENTRA = env.entra()
OIDC_GROUPS = env.read("WPRN_OIDC_GROUPS", env.pairs)
OIDC_GROUPS_CLAIM = env.read("WPRN_OIDC_GROUPS_CLAIM", str, "groups")
OIDC = env.single_sign_on(env.read("WPRN_OIDC_URL", env.issuer), OIDC_GROUPS)
SOCIALACCOUNT_PROVIDERS = {"openid_connect": {"APPS": [OIDC] if OIDC else []}}
SOCIALACCOUNT_ADAPTER = "wprn_site.access.sso.Adapter"
SOCIALACCOUNT_ONLY = True
SOCIALACCOUNT_STORE_TOKENS = True  # The daily check of a user needs their refresh token.
ACCOUNT_EMAIL_VERIFICATION = "none"

REST_FRAMEWORK = {
    "DEFAULT_AUTHENTICATION_CLASSES": ["drivers.api.access.StaffToken"],
    "DEFAULT_PERMISSION_CLASSES": ["drivers.api.access.AsInTheAdmin"],
    "DEFAULT_PAGINATION_CLASS": "drivers.api.access.Pages",
    "DEFAULT_FILTER_BACKENDS": [
        "drivers.api.strictness.Filters",
        "rest_framework.filters.SearchFilter",
    ],
    "DEFAULT_PARSER_CLASSES": [
        "drivers.api.strictness.JsonParser",
        "rest_framework.parsers.FormParser",
        "rest_framework.parsers.MultiPartParser",
    ],
    "DEFAULT_RENDERER_CLASSES": ["rest_framework.renderers.JSONRenderer"],
    "DEFAULT_SCHEMA_CLASS": "drf_spectacular.openapi.AutoSchema",
    "EXCEPTION_HANDLER": "drivers.api.base.handle",
}
REST_KNOX = {"AUTH_HEADER_PREFIX": "Bearer"}
SPECTACULAR_SETTINGS = {
    "TITLE": "WPRN",
    "VERSION": "1",
    "COMPONENT_SPLIT_REQUEST": True,
    "ENUM_NAME_OVERRIDES": {
        "PrinterStateEnum": "printers.status.State",
        "ComputerStateEnum": "printers.agent.standing.PcStanding",
        "AbilityEnum": [("yes", "Yes"), ("no", "No")],
    },
    "SERVE_INCLUDE_SCHEMA": False,
    "SERVE_AUTHENTICATION": [],
    "SWAGGER_UI_DIST": "SIDECAR",
    "SWAGGER_UI_FAVICON_HREF": f"{STATIC_URL}wprn/icon.svg",
    # With deep links or coloured examples, the page has buttons in buttons and faint text.
    "SWAGGER_UI_SETTINGS": {"deepLinking": False, "syntaxHighlight": False, "validatorUrl": None},
}

LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "formatters": {"line": {"()": "wprn_site.server.logs.OneLineFormatter"}},
    "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "line"}},
    "root": {"handlers": ["stderr"], "level": "WARNING"},
    "loggers": {
        "django": {"handlers": [], "level": "WARNING"},
        "apprise": {"propagate": False},  # Its log may hold a recipient's secret URL.
        **{name: {"level": "INFO"} for name in ("drivers", "printers", "wprn_site")},
    },
}
