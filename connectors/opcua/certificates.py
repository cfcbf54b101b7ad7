"""Read the certificates and the key of a secure session."""

import hashlib

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from connectors.opcua.terms import Identity

_DER = serialization.Encoding.DER


def read_identity(server_certificate: bytes, certificate: bytes, key: bytes) -> Identity:
    """Each is PEM or DER. Raises ValueError with the setting at fault and the problem."""
    server = _certificate("server_cert_file", server_certificate)
    own = _certificate("cert_file", certificate)
    is_pem = b"-----BEGIN" in key
    load = serialization.load_pem_private_key if is_pem else serialization.load_der_private_key
    try:
        private = load(key, None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise ValueError("key_file", "should hold a private key that has no passphrase") from None
    if not isinstance(private, RSAPrivateKey) or private.public_key() != own.public_key():
        raise ValueError("key_file", "should hold the RSA key of the certificate in cert_file")
    try:
        names = own.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]
    except (x509.ExtensionNotFound, IndexError):
        problem = "has no URI in its subjectAltName. Make it as docs/opcua.md shows"
        raise ValueError("cert_file", problem) from None
    plain_key = private.private_bytes(
        _DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return Identity(server.public_bytes(_DER), own.public_bytes(_DER), plain_key, uri)


def first_of_chain(chain: bytes) -> bytes:
    """A server may send its issuers after its own certificate, whose length is in bytes 2 and 3."""
    return chain[: 4 + int.from_bytes(chain[2:4])]


def fingerprint(certificate: bytes) -> str:
    return hashlib.sha256(certificate).digest().hex(":").upper()


def _certificate(setting: str, content: bytes) -> x509.Certificate:
    try:
        if b"-----BEGIN" in content:
            return x509.load_pem_x509_certificate(content)
        return x509.load_der_x509_certificate(first_of_chain(content))
    except ValueError:
        raise ValueError(setting, "should hold a certificate, in PEM or DER") from None
