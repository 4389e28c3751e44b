// Path attributes other than the multiprotocol pair, with the error handling of RFC 7606.
import { addressFromBytes } from '../../net/address.js';
import { MalformedError } from '../../net/bytes.js';
import { ORIGINS, PmsiFlag, type AsSegment, type Attributes } from '../attributes.js';
import { decodeAsPath, mergeAs4Path } from './as-path.js';
import {
  OPTIONAL_TRANSITIVE,
  type CarriedAttributes,
  type RawAttribute,
  type WireAttributes,
} from './carried.js';
import { AS_TRANS, AttributeCode as Code, AttributeFlag } from './codes.js';
import { hasTunnelFlags } from './extended-communities.js';
import { exactly, expect, split } from './fields.js';
import { SessionError } from './notification.js';

/** What the coding of an UPDATE depends on. */
export interface Dialect {
  readonly fourByteAs: boolean;
  readonly external: boolean;
  readonly carried: CarriedAttributes;
  /** The session runs between link-local addresses, so a link-local next hop can be used. */
  readonly isLinkLocal?: boolean;
}

export interface Problem {
  readonly action: 'treat-as-withdraw' | 'attribute-discard';
  readonly text: string;
}

const { optional: OPTIONAL, transitive: WELL_KNOWN } = AttributeFlag;
const INTERNAL_ONLY: readonly number[] = [Code.localPref, Code.originatorId, Code.clusterList];
const DISCARDABLE: readonly number[] = [
  Code.atomicAggregate,
  Code.aggregator,
  Code.as4Path,
  Code.as4Aggregator,
];

export class AttributeDecoder {
  readonly problems: Problem[] = [];
  private fields: Attributes = {};
  private readonly carried: RawAttribute[] = [];
  private readonly unknownCodes: number[] = [];
  /** Always with a four-byte AS. */
  private aggregator: RawAttribute | undefined;
  private as4Aggregator: Buffer | undefined;
  private as4Path: AsSegment[] | undefined;

  constructor(
    private readonly dialect: Dialect,
    private readonly families: 'mvpn' | 'other',
  ) {}

  add(attribute: RawAttribute): void {
    const { code } = attribute;
    if (this.dialect.external && INTERNAL_ONLY.includes(code)) return;
    try {
      Object.assign(this.fields, this.decode(attribute));
    } catch (error) {
      if (!(error instanceof MalformedError) || error instanceof SessionError) throw error;
      const discard =
        DISCARDABLE.includes(code) || this.dialect.carried.codecOf(code, this.families)?.discardable;
      const action = discard ? 'attribute-discard' : 'treat-as-withdraw';
      this.problems.push({ action, text: `attribute ${code}: ${error.message}` });
    }
  }

  withdraw(text: string): void {
    this.problems.push({ action: 'treat-as-withdraw', text });
  }

  finish(): WireAttributes {
    this.restoreLongAsNumbers();
    const communities = this.carried.find(({ code }) => code === Code.extendedCommunities)?.value;
    if (
      (this.fields.pmsiTunnel?.flags ?? 0) & PmsiFlag.extension &&
      !(communities && hasTunnelFlags(communities))
    ) {
      this.withdraw('the PMSI tunnel has the extension flag, but no further flags'); // RFC 7902 §2
    }
    const { unknownCodes } = this;
    const carried = this.carried.concat(this.aggregator ?? []);
    return { ...this.fields, ...(unknownCodes.length > 0 && { unknownCodes }), carried };
  }

  private decode(attribute: RawAttribute): Attributes | undefined {
    const { fourByteAs } = this.dialect;
    const valueOf = (flags: number): Buffer => {
      expect((attribute.flags & OPTIONAL_TRANSITIVE) === flags, 'wrong flags');
      return attribute.value;
    };
    switch (attribute.code) {
      case Code.origin: {
        const origin = ORIGINS[exactly(valueOf(WELL_KNOWN), 1).readUInt8()];
        expect(origin !== undefined, 'unknown origin');
        return { origin };
      }
      case Code.asPath:
        return { asPath: decodeAsPath(valueOf(WELL_KNOWN), fourByteAs ? 4 : 2) };
      case Code.nextHop:
        return { nextHop: addressFromBytes(exactly(valueOf(WELL_KNOWN), 4)) };
      case Code.med:
        return { med: exactly(valueOf(OPTIONAL), 4).readUInt32BE() };
      case Code.localPref:
        return { localPref: exactly(valueOf(WELL_KNOWN), 4).readUInt32BE() };
      case Code.originatorId:
        return { originatorId: addressFromBytes(exactly(valueOf(OPTIONAL), 4)) };
      case Code.clusterList:
        return { clusterList: split(valueOf(OPTIONAL), 4).map(addressFromBytes) };
      case Code.atomicAggregate:
        exactly(valueOf(WELL_KNOWN), 0);
        return void this.carry(attribute);
      case Code.aggregator: {
        const value = exactly(valueOf(OPTIONAL_TRANSITIVE), fourByteAs ? 8 : 6);
        this.aggregator = { ...attribute, value: Buffer.concat([Buffer.alloc(8 - value.length), value]) };
        return;
      }
      case Code.as4Path:
        if (!fourByteAs) this.as4Path = decodeAsPath(valueOf(OPTIONAL_TRANSITIVE), 4);
        return;
      case Code.as4Aggregator:
        if (!fourByteAs) this.as4Aggregator = Buffer.from(exactly(valueOf(OPTIONAL_TRANSITIVE), 8));
        return;
      case Code.largeCommunities:
        split(valueOf(OPTIONAL_TRANSITIVE), 12); // RFC 8092 §6
        return void this.carry(attribute);
    }
    const codec = this.dialect.carried.codecOf(attribute.code, this.families);
    if (!codec) return void this.addUnknown(attribute);
    expect(attribute.value.length > 0, 'empty');
    const value = Buffer.from(valueOf(OPTIONAL_TRANSITIVE));
    const fields = codec.decode(value, this.fields);
    this.carried.push({ ...attribute, value });
    return fields;
  }

  /** RFC 4271 §5 and §6.3. */
  private addUnknown(attribute: RawAttribute): void {
    const { flags, code } = attribute;
    if (!(flags & OPTIONAL))
      throw new SessionError('unrecognized well-known attribute', Buffer.of(flags, code));
    if (!(flags & AttributeFlag.transitive)) return;
    this.unknownCodes.push(code);
    this.carry({ ...attribute, flags: flags | AttributeFlag.partial });
  }

  /** Copies the value, so that a stored route does not keep the socket's whole read buffer alive. */
  private carry(attribute: RawAttribute): void {
    this.carried.push({ ...attribute, value: Buffer.from(attribute.value) });
  }

  /** RFC 6793 §4.2.3. */
  private restoreLongAsNumbers(): void {
    if (this.aggregator && this.as4Aggregator) {
      if (this.aggregator.value.readUInt32BE() !== AS_TRANS) return;
      this.aggregator = { ...this.aggregator, value: this.as4Aggregator };
    }
    const { asPath } = this.fields;
    if (asPath && this.as4Path) this.fields = { ...this.fields, asPath: mergeAs4Path(asPath, this.as4Path) };
  }
}
