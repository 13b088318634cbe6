"""Certificates and signed catalogs, made up for tests."""

import hashlib
from datetime import UTC, datetime, timedelta

from asn1crypto import cms, core, parser
from asn1crypto import x509 as asn1_x509
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.support import packages

CODE, TIME, WHQL = "1.3.6.1.5.5.7.3.3", "1.3.6.1.5.5.7.3.8", "1.3.6.1.4.1.311.10.3.5"


def days(count):
    return (datetime.now(UTC) + timedelta(days=count)).replace(microsecond=0)


class Party:
    """A key and its certificate: without usages an authority, and without an issuer a root."""

    def __init__(self, name, issuer=None, usages=(), valid=(-3000, 3000), is_authority=None):
        self.key = ec.generate_private_key(ec.SECP256R1())
        self.name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
        self.issuer, issuer = issuer, issuer or self
        is_authority = not usages if is_authority is None else is_authority
        builder = x509.CertificateBuilder(
            issuer.name, self.name, self.key.public_key(), x509.random_serial_number()
        )
        builder = builder.not_valid_before(days(valid[0])).not_valid_after(days(valid[1]))
        builder = builder.add_extension(x509.BasicConstraints(is_authority, None), critical=True)
        if usages:
            purposes = x509.ExtendedKeyUsage(map(x509.ObjectIdentifier, usages))
            builder = builder.add_extension(purposes, critical=False)
        certificate = builder.sign(issuer.key, hashes.SHA256())
        self.der = certificate.public_bytes(serialization.Encoding.DER)
        self.pem = certificate.public_bytes(serialization.Encoding.PEM)

    @property
    def chain(self):
        return [self.der, *(self.issuer.chain if self.issuer else [])]

    def sign(self, content, **attributes):
        own = asn1_x509.Certificate.load(self.der)
        attributes["message_digest"] = hashlib.sha256(content).digest()
        signed = cms.CMSAttributes([{"type": k, "values": [v]} for k, v in attributes.items()])
        named = {"issuer": own.issuer, "serial_number": own.serial_number}
        return cms.SignerInfo(
            {
                "version": "v1",
                "sid": {"issuer_and_serial_number": named},
                "digest_algorithm": {"algorithm": "sha256"},
                "signed_attrs": signed,
                "signature_algorithm": {"algorithm": "sha256_ecdsa"},
                "signature": self.key.sign(signed.dump(), ec.ECDSA(hashes.SHA256())),
            }
        )


def signed_catalog(contents, signer, stamper=None, stamped_at=None):
    trust_list = packages.trust_list(*contents)
    info = signer.sign(parser.parse(trust_list)[4], content_type=packages.TRUST_LIST)
    if stamper:
        moment = cms.Time({"utc_time": stamped_at})
        stamp = stamper.sign(info["signature"].native, signing_time=moment)
        info["unsigned_attrs"] = [{"type": "counter_signature", "values": [stamp]}]
    certificates = b"".join(signer.chain + (stamper.chain if stamper else []))
    sha256 = packages.sequence(core.ObjectIdentifier("2.16.840.1.101.3.4.2.1").dump())
    signers = parser.emit(2, 1, 0, certificates) + parser.emit(0, 1, 17, info.dump())
    return packages.signed_data(trust_list, sha256, signers)


def signed_driver(*signing, **options):
    files = packages.driver_files(**options)
    return files | {"acme.cat": signed_catalog(files.values(), *signing)}
