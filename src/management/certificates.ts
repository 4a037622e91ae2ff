// The converter's key signs its own certificate and those of its devices. Certificates are base64 of DER.
import { type KeyObject, randomBytes, webcrypto, type X509Certificate } from 'node:crypto';
import { publicKeyOf } from './keys.ts';

export const DAY_MS = 86_400_000;
export const CERTIFICATE_LIFE_MS = 365 * DAY_MS;
/** Early, so that a laptop can be offline for eleven months and still have a valid certificate. */
export const RENEW_AFTER_MS = 30 * DAY_MS;

const ISSUER = 'CN=Plait converter';
const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
/** "No well-defined expiration date" (RFC 5280 section 4.1.2.5): devices trust the pinned key, not the dates. */
const NEVER = Date.UTC(9999, 11, 31, 23, 59, 59);

export interface DeviceCertificate {
  readonly id: string;
  readonly expires: number;
}

export function issueConverterCertificate(converterKey: string, now: number): Promise<string> {
  return issue(converterKey, publicKeyOf(converterKey), ISSUER, now, NEVER);
}

/** It names the device by its id alone, which tells an impostor of the converter nothing. */
export function issueDeviceCertificate(
  converterKey: string,
  id: string,
  publicKey: string,
  now: number,
): Promise<string> {
  return issue(converterKey, publicKey, `CN=${id}`, now, now + CERTIFICATE_LIFE_MS);
}

/** Undefined unless the converter's key signed it for a device. */
export function readDeviceCertificate(certificate: X509Certificate, issuer: KeyObject): DeviceCertificate | undefined {
  const id = /^CN=([0-9a-f]{16})$/.exec(certificate.subject)?.[1];
  return id && certificate.verify(issuer) ? { id, expires: Date.parse(certificate.validTo) } : undefined;
}

async function issue(issuerKey: string, publicKey: string, subject: string, now: number, end: number): Promise<string> {
  // The library is large and seldom needed, and it wants this polyfill loaded first.
  await import('reflect-metadata');
  const x509 = await import('@peculiar/x509');
  const isIssuer = subject === ISSUER;
  const { digitalSignature, keyCertSign } = x509.KeyUsageFlags;
  const certificate = await x509.X509CertificateGenerator.create({
    serialNumber: `01${randomBytes(15).toString('hex')}`,
    issuer: ISSUER,
    subject,
    notBefore: new Date(now - DAY_MS),
    notAfter: new Date(end),
    publicKey: Buffer.from(publicKey, 'base64'),
    signingKey: await webcrypto.subtle.importKey('pkcs8', Buffer.from(issuerKey, 'base64'), ALGORITHM, false, ['sign']),
    signingAlgorithm: ALGORITHM,
    extensions: isIssuer
      ? [
          new x509.BasicConstraintsExtension(true, 0, true),
          new x509.KeyUsagesExtension(digitalSignature | keyCertSign, true),
        ]
      : [
          new x509.KeyUsagesExtension(digitalSignature, true),
          new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.clientAuth]),
        ],
  });
  return certificate.toString('base64');
}
