// The numbers of draft-ietf-bier-ping, and those of its transport over IPv6.

/** ::ffff:127.0.0.1, the inner destination of a request. */
export const ECHO_DESTINATION = '::ffff:7f00:1';

export const TIME_FORMAT = { ntp: 2, ptp: 3 } as const;
export const REPLY_MODE = { none: 1, udp: 2, bier: 3 } as const;

export const RETURN_CODE = {
  malformed: 1,
  unsupportedTlv: 2,
  onlyBfer: 3,
  oneOfTheBfers: 4,
  forwarded: 5,
  invalidMultipath: 6,
  noEntry: 8,
  setMismatch: 9,
  mappingMismatch: 10,
} as const;

const MEANINGS: Readonly<Record<number, string>> = {
  0: 'none',
  [RETURN_CODE.malformed]: 'malformed request',
  [RETURN_CODE.unsupportedTlv]: 'TLV not supported',
  [RETURN_CODE.onlyBfer]: 'the only BFER',
  [RETURN_CODE.oneOfTheBfers]: 'one of the BFERs',
  [RETURN_CODE.forwarded]: 'forwarded',
  [RETURN_CODE.invalidMultipath]: 'invalid multipath request',
  [RETURN_CODE.noEntry]: 'no matching BIFT entry',
  [RETURN_CODE.setMismatch]: 'set identifier mismatch',
  [RETURN_CODE.mappingMismatch]: 'downstream mapping mismatch',
};

export function meaningOf(returnCode: number): string {
  return MEANINGS[returnCode] ?? 'unassigned';
}

export function isFromBfer(returnCode: number): boolean {
  return returnCode === RETURN_CODE.onlyBfer || returnCode === RETURN_CODE.oneOfTheBfers;
}

/** `popped` is not in the draft: it marks a neighbour that gets its copy without the BIER header. */
export const MAPPING_FLAG = { wantsIncoming: 0x01, popped: 0x80 } as const;
