// Judges the files that the attestation example left in a folder.
'use strict';

const assert = require('node:assert/strict');
const crypto = require('node:crypto');
const fs = require('node:fs');
const net = require('node:net');
const path = require('node:path');

// Only our collateral may count. Every HTTP client in Node.js comes through here.
net.Socket.prototype.connect = () => {
    console.error('The verifier tried to use the network.');
    process.exit(1);
};

const { Quote, QuoteVerifier } = require('@phala/dcap-qvl');

const NOW = Date.UTC(2030, 0, 1) / 1000;

/** @param {string} name @returns {Buffer} */
function read(name) {
    return fs.readFileSync(path.join(process.argv[2], name));
}

const quote = read('quote.bin');
const collateral = JSON.parse(read('collateral.json'));
const verifier = QuoteVerifier.newWithRootCa(read('root.der'));

const parsed = Quote.parse(quote);
const body = parsed.report.asTd10();
const event = Buffer.alloc(96).fill(0x77, 48, 49);
assert.equal(parsed.header.version, 4);
assert.deepEqual(Buffer.from(body.mrTd), read('mrtd.bin'));
assert.deepEqual(Buffer.from(body.rtMr3), crypto.createHash('sha384').update(event).digest());
assert.match(Buffer.from(body.reportData).toString(), /^a nonce from the verifier\0+$/);
console.log('Parsed: version 4, with the MRTD, the RTMR and the nonce of the TD.');

assert.equal(verifier.verify(quote, collateral, NOW).status, 'UpToDate');
console.log(`Accepted under "${new crypto.X509Certificate(read('root.der')).subject.split('\n')}".`);

assert.throws(() => QuoteVerifier.newProd().verify(quote, collateral, NOW), /certificate chain/);
console.log("Rejected under Intel's root.");

// A stride of 7 reaches into every field of 8 bytes or more, up to the certificates, which are
// sampled. The last one is left alone: a verifier has its own root, and needs no copy.
const chain = quote.indexOf('-----BEGIN');
const offsets = [];
for (let offset = 0; offset < chain - 4; offset += 7)
    offsets.push(offset);
for (let at = chain; at < quote.lastIndexOf('-----BEGIN'); at = quote.indexOf('-----BEGIN', at + 1))
    offsets.push(at + 40, at + 300, at + 600);
for (const offset of offsets) {
    const changed = Buffer.from(quote);

    changed[offset] ^= 1;
    assert.throws(() => verifier.verify(changed, collateral, NOW), Error, `byte ${offset}`);
}
console.log(`Rejected with one byte changed, at each of ${offsets.length} places.`);

assert.equal(verifier.verify(quote, JSON.parse(read('outdated.json')), NOW).status, 'OutOfDate');
assert.throws(() => verifier.verify(quote, JSON.parse(read('revoked.json')), NOW), /revoked/);
console.log('Out of date, and revoked, where the collateral says so.');
