// A stand-in DNS server for a test's network namespace. It prints each question's type.
// Its argument is a JSON file, read for each question: { A, AAAA, delayMs }, with addresses as bytes.
import { createSocket } from 'node:dgram';
import { readFileSync } from 'node:fs';

const HEADER_BYTES = 12;
const TYPES = { 1: 'A', 28: 'AAAA' };

const socket = createSocket('udp4').on('message', (query, { address, port }) => {
  const zone = JSON.parse(readFileSync(process.argv[2], 'utf8'));
  const nameEnd = query.indexOf(0, HEADER_BYTES) + 1;
  const type = query.readUInt16BE(nameEnd);
  const data = zone[TYPES[type]];
  console.log(TYPES[type]);
  const header = [query[0], query[1], 0x81, 0x80, 0, 1, 0, data ? 1 : 0, 0, 0, 0, 0];
  const question = query.subarray(HEADER_BYTES, nameEnd + 4);
  const answer = data ? [0xc0, HEADER_BYTES, 0, type, 0, 1, 0, 0, 0, 0, 0, data.length, ...data] : [];
  const reply = Buffer.from([...header, ...question, ...answer]);
  setTimeout(() => socket.send(reply, port, address), zone.delayMs ?? 0);
});
socket.bind(53, '127.0.0.1', () => console.log('ready'));
