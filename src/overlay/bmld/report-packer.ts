import { familyOf } from '../../net/address.js';
import { ADDRESS_BYTES, chunks, type GroupRecord } from '../igmp-mld/messages.js';
import type { Part } from './sub-tlvs.js';

export interface ReportContent {
  readonly records: GroupRecord[];
  readonly networkTlvs: Buffer[];
  /** Set on a report that holds one part of a split record, and nothing else. */
  part?: Part;
}

/**
 * The type under which a record's sources go on in the next report. RFC 3376 §4.2.16 repeats the type, or
 * leaves sources out; with one state per listener, either would make the BitStrings inexact.
 */
const CONTINUATION = {
  'is-include': 'is-include',
  'to-include': 'allow',
  allow: 'allow',
  'is-exclude': 'block',
  'to-exclude': 'block',
  block: 'block',
} as const;

/** Fills reports in order, each with at most `room` bytes of records and Virtual Network TLVs. */
export class ReportPacker {
  readonly reports: ReportContent[] = [];
  private left = 0;

  constructor(
    private readonly room: number,
    private readonly nextSerial: () => number,
  ) {}

  addNetworkTlv(tlv: Buffer): void {
    this.reserve(tlv.length).networkTlvs.push(tlv);
  }

  addRecord({ type, group, sources }: GroupRecord): void {
    const addressBytes = ADDRESS_BYTES[familyOf(group)];
    const headerBytes = 4 + addressBytes;
    const perRecord = Math.max(1, Math.floor((this.room - headerBytes) / addressBytes));
    const lists = sources.length === 0 ? [[]] : chunks(sources, perRecord);
    // Each part of an allow or block record means the same without the others.
    const serial = lists.length > 1 && type !== 'allow' && type !== 'block' ? this.nextSerial() : undefined;
    lists.forEach((list, index) => {
      const report = this.reserve(serial === undefined ? headerBytes + list.length * addressBytes : Infinity);
      report.records.push({ type: index === 0 ? type : CONTINUATION[type], group, sources: list });
      if (serial !== undefined) report.part = { serial, index, count: lists.length };
    });
  }

  private reserve(bytes: number): ReportContent {
    let report = this.reports.at(-1);
    if (!report || bytes > this.left) {
      report = { records: [], networkTlvs: [] };
      this.reports.push(report);
      this.left = this.room;
    }
    this.left -= bytes;
    return report;
  }
}
