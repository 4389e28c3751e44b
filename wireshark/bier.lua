-- Teaches Wireshark BIER in IPv6 (BIERv6, G-BIER), over MPLS and over Ethernet (RFC 8296), and BIER echo.
-- docs/guides/decode.md says how to install it.

local bier = Proto("bier", "Bit Index Explicit Replication")
local echo = Proto("bier_echo", "BIER Echo")

local BIER_ETHER_TYPE = 0xab37
local FIXED_HEADER = 12
local MPLS_NIBBLE = 5
local MAX_SETS = 256
local LENGTHS = { "64", "128", "256", "512", "1024", "2048", "4096" }
local PROTOS = {
    "MPLS, downstream label", "MPLS, upstream label", "Ethernet", "IPv4", "OAM", "IPv6", "VXLAN", "NVGRE", "Geneve",
}
local PAYLOAD_DISSECTORS = { "mpls", "mpls", "eth_withoutfcs", "ip", "bier_echo", "ipv6", "vxlan", "gre", "geneve" }

local b = {
    encapsulation = ProtoField.string("bier.encapsulation", "Encapsulation"),
    bift_id = ProtoField.uint32("bier.bift_id", "BIFT-id", base.DEC, nil, 0xfffff000),
    sub_domain = ProtoField.uint8("bier.sub_domain", "Sub-domain"),
    set = ProtoField.uint8("bier.set", "Set"),
    traffic_class = ProtoField.uint32("bier.tc", "Traffic class", base.DEC, nil, 0x00000e00),
    bottom = ProtoField.uint32("bier.s", "Bottom of stack", base.DEC, nil, 0x00000100),
    ttl = ProtoField.uint32("bier.ttl", "TTL", base.DEC, nil, 0x000000ff),
    nibble = ProtoField.uint32("bier.nibble", "Nibble", base.DEC, nil, 0xf0000000),
    version = ProtoField.uint32("bier.version", "Version", base.DEC, nil, 0x0f000000),
    bsl_code = ProtoField.uint32("bier.bsl_code", "BitString length code", base.DEC, LENGTHS, 0x00f00000),
    entropy = ProtoField.uint32("bier.entropy", "Entropy", base.DEC, nil, 0x000fffff),
    oam = ProtoField.uint32("bier.oam", "OAM", base.DEC, nil, 0xc0000000),
    dscp = ProtoField.uint32("bier.dscp", "DSCP", base.DEC, nil, 0x0fc00000),
    proto = ProtoField.uint32("bier.proto", "Proto", base.DEC, PROTOS, 0x003f0000),
    bfir_id = ProtoField.uint32("bier.bfir_id", "BFIR-id", base.DEC, nil, 0x0000ffff),
    bsl = ProtoField.uint16("bier.bsl", "BitString length"),
    bitstring = ProtoField.bytes("bier.bitstring", "BitString"),
    bfr_id = ProtoField.uint32("bier.bfr_id", "BFR-id"),
    bit = ProtoField.uint16("bier.bit", "Bit of an unknown set"),
}
bier.fields = b

local MESSAGE_TYPES = { "Request", "Reply" }
local TIME_FORMATS = { [0] = "None", [2] = "NTP", [3] = "PTP" }
local RETURN_CODES = {
    [0] = "None", "Malformed request", "TLV not supported", "The only BFER", "One of the BFERs", "Forwarded",
    "Invalid multipath request", [8] = "No matching BIFT entry", [9] = "Set identifier mismatch",
    [10] = "Downstream mapping mismatch",
}
local TLV_TYPES = {
    "Original BitString", "Target BitString", "Incoming BitString", "Downstream Mapping", "Responder BFER",
    "Responder BFR", "Upstream Interface", "Reply-To, or Erroneous Request",
}
local ADDRESS_TYPES = { "IPv4", "IPv4 unnumbered", "IPv6", "IPv6 unnumbered" }

local e = {
    revision = ProtoField.uint8("bier_echo.revision", "Revision of the draft"),
    type = ProtoField.uint8("bier_echo.type", "Type", base.DEC, MESSAGE_TYPES),
    length = ProtoField.uint32("bier_echo.length", "Length"),
    sent_format = ProtoField.uint8("bier_echo.qtf", "Format of the time sent", base.DEC, TIME_FORMATS, 0xf0),
    received_format = ProtoField.uint8("bier_echo.rtf", "Format of the time received", base.DEC, TIME_FORMATS, 0x0f),
    reply_mode = ProtoField.uint8("bier_echo.reply_mode", "Reply mode", base.DEC, { "None", "UDP", "BIER" }),
    return_code = ProtoField.uint8("bier_echo.return_code", "Return code", base.DEC, RETURN_CODES),
    handle = ProtoField.uint32("bier_echo.handle", "Sender's handle"),
    sequence = ProtoField.uint32("bier_echo.sequence", "Sequence number"),
    sent = ProtoField.absolute_time("bier_echo.sent", "Time sent", base.UTC),
    received = ProtoField.absolute_time("bier_echo.received", "Time received", base.UTC),
    tlv = ProtoField.uint16("bier_echo.tlv", "TLV", base.DEC, TLV_TYPES),
    sub_tlv = ProtoField.uint16("bier_echo.sub_tlv", "Sub-TLV", base.DEC, { "Multipath entropy", "Egress BitString" }),
    value = ProtoField.bytes("bier_echo.value", "Value"),
    set = ProtoField.uint8("bier_echo.set", "Set"),
    sub_domain = ProtoField.uint8("bier_echo.sub_domain", "Sub-domain"),
    bsl_code = ProtoField.uint8("bier_echo.bsl_code", "BitString length code", base.DEC, LENGTHS, 0xf0),
    bitstring = ProtoField.bytes("bier_echo.bitstring", "BitString"),
    bfr_id = ProtoField.uint32("bier_echo.bfr_id", "BFR-id"),
    responder = ProtoField.uint16("bier_echo.responder", "Responder's BFR-id"),
    mtu = ProtoField.uint16("bier_echo.mtu", "MTU"),
    address_type = ProtoField.uint8("bier_echo.address_type", "Address type", base.DEC, ADDRESS_TYPES),
    flags = ProtoField.uint8("bier_echo.flags", "Flags", base.HEX),
    ipv4 = ProtoField.ipv4("bier_echo.ipv4", "Address"),
    ipv6 = ProtoField.ipv6("bier_echo.ipv6", "Address"),
    ifindex = ProtoField.uint32("bier_echo.ifindex", "Interface index"),
    fault = ProtoField.uint32("bier_echo.fault", "Offset of the fault"),
}
echo.fields = e

local bad_header = ProtoExpert.new("bier.malformed", "Malformed BIER header", expert.group.MALFORMED, expert.severity.ERROR)
local bad_echo = ProtoExpert.new("bier_echo.malformed", "Malformed echo", expert.group.MALFORMED, expert.severity.ERROR)
bier.experts = { bad_header }
echo.experts = { bad_echo }

bier.prefs.option_type = Pref.uint("IPv6 option type", 0x7a, "IANA has assigned none")
bier.prefs.first_labels = Pref.string("First labels", "", "The labels or BIFT-ids of set 0, with commas between")
echo.prefs.port = Pref.uint("UDP port", 49100, "IANA has assigned none")

local Malformed = {}

local function refuse(reason)
    error(setmetatable({ reason = reason }, Malformed))
end

-- Runs `read`, and turns a refusal into an expert item.
local function guarded(tree, expert_item, read)
    local ok, failure = pcall(read)
    if ok then return end
    if getmetatable(failure) ~= Malformed then error(failure) end
    tree:add_proto_expert_info(expert_item, failure.reason)
end

-- Gives the next bytes of a range at each call, and the rest for a call without a length.
local function reader(range)
    local at = 0
    local function left() return range:len() - at end
    return function(length)
        length = length or left()
        if length > left() then refuse(length .. " bytes needed, " .. left() .. " left") end
        at = at + length
        -- Wireshark has no empty range at the end of a buffer.
        return range(length == 0 and 0 or at - length, length)
    end, left
end

-- Lists the bits that are set, and gives them as "2,5-9". Bit 1 is the lowest of the last byte (RFC 8279 §3).
local function add_bits(tree, whole_field, id_field, bits, set)
    local item, runs = tree:add(whole_field, bits), {}
    for index = 0, bits:len() - 1 do
        local byte = bits(bits:len() - 1 - index, 1)
        for bit = 0, byte:uint() == 0 and -1 or 7 do
            if byte:bitfield(7 - bit, 1) == 1 then
                local id, run = 8 * (set * bits:len() + index) + bit + 1, runs[#runs]
                item:add(id_field, byte, id)
                if run and run.last == id - 1 then run.last = id else runs[#runs + 1] = { first = id, last = id } end
            end
        end
    end
    for index, run in ipairs(runs) do
        runs[index] = string.format(run.first == run.last and "%d" or "%d-%d", run.first, run.last)
    end
    return #runs == 0 and "none" or table.concat(runs, ",")
end

-- The set, and the sub-domain if the BIFT-id is a static one: 4 bits of length, 8 of sub-domain, 8 of set.
local function set_of(word, bsl, encapsulation)
    local set = MAX_SETS
    for first in bier.prefs.first_labels:gmatch("%d+") do
        local distance = word:bitfield(0, 20) - tonumber(first)
        if distance >= 0 and distance < set then set = distance end
    end
    if set < MAX_SETS then return set end
    if encapsulation ~= "mpls" and 32 * 2 ^ word:bitfield(0, 4) == bsl then
        return word:bitfield(12, 8), word:bitfield(4, 8)
    end
end

local function add_all(tree, range, ...)
    for _, field in ipairs({ ... }) do tree:add(field, range) end
end

-- `range` is an IPv6 option's value if `encapsulation` is nil. Gives a summary, and any payload with its dissector.
local function add_header(range, pinfo, tree, encapsulation)
    local take, left = reader(range)
    local first, second, third = take(4), take(4), take(4)
    local code, in_option = second:bitfield(8, 4), encapsulation == nil
    -- BIERv6 and G-BIER differ only in fields that G-BIER reserves.
    encapsulation = encapsulation or (first:bitfield(23, 1) + third:bitfield(16, 16) > 0 and "bierv6" or "g-bier")
    tree:add(b.encapsulation, encapsulation):set_generated()
    if encapsulation == "g-bier" then
        add_all(tree, first, b.bift_id, b.ttl)
        add_all(tree, second, b.version, b.entropy)
        add_all(tree, third, b.oam, b.dscp)
    else
        add_all(tree, first, b.bift_id, b.traffic_class, b.bottom, b.ttl)
        add_all(tree, second, b.nibble, b.version, b.bsl_code, b.entropy)
        add_all(tree, third, b.oam, b.dscp, b.proto, b.bfir_id)
    end
    if second:bitfield(4, 4) ~= 0 then refuse("The version is not 0") end
    if encapsulation ~= "g-bier" and not LENGTHS[code] then refuse("The BitString length is not valid") end
    local bsl = encapsulation == "g-bier" and 8 * left() or tonumber(LENGTHS[code])
    if in_option and bsl ~= 8 * left() then refuse("The BitString does not fill the option") end
    local bits = take(math.floor(bsl / 8))
    local set, sub_domain = set_of(first, bsl, encapsulation)
    tree:add(b.bsl, bits, bsl):set_generated()
    if sub_domain then tree:add(b.sub_domain, first, sub_domain):set_generated() end
    if set then tree:add(b.set, first, set):set_generated() end
    local summary = (set and "BFR-ids " or "bits ") .. add_bits(tree, b.bitstring, set and b.bfr_id or b.bit, bits, set or 0)
    tree:set_len(FIXED_HEADER + bits:len())
    tree:append_text(" (" .. encapsulation .. "), " .. summary)
    if not in_option then
        pinfo.cols.protocol:set("BIER")
        pinfo.cols.info:clear()
        local payload = Dissector.get(PAYLOAD_DISSECTORS[third:bitfield(10, 6)] or "data") or Dissector.get("data")
        return summary, payload, left() > 0 and take():tvb()
    end
    return summary
end

local function dissect_bier(range, pinfo, root, encapsulation)
    local tree = root:add(bier, range)
    local summary, dissector, payload
    guarded(tree, bad_header, function()
        summary, dissector, payload = add_header(range, pinfo, tree, encapsulation)
    end)
    -- Wireshark has marked a broken payload by the time that it raises the error.
    if payload then pcall(dissector.call, dissector, payload, pinfo, root) end
    if summary then pinfo.cols.info:append(" [BIER " .. summary .. "]") end
end

function bier.dissector(buffer, pinfo, root)
    dissect_bier(buffer(), pinfo, root, "ethernet")
end
DissectorTable.get("ethertype"):add(BIER_ETHER_TYPE, bier)

-- Wireshark has no table for IPv6 options or for what follows a label, so those are found once it has finished.
local finder = Proto("bier_finder", "BIER in IPv6 and MPLS")
local option_types = Field.new("ipv6.opt.type")
local bottom_labels = Field.new("mpls.bottom")

function finder.dissector(buffer, pinfo, root)
    for _, option in ipairs({ option_types() }) do
        local source, at = option.source, option.offset
        if option.value == bier.prefs.option_type and source:len() > at + 2 then
            local length = math.min(source(at + 1, 1):uint(), source:len() - at - 2)
            dissect_bier(source(at + 2, length), pinfo, root)
        end
    end
    for _, label in ipairs({ bottom_labels() }) do
        local source, at = label.source, label.offset
        if label.value == 1 and source:len() > at + 4 and source(at + 4, 1):bitfield(0, 4) == MPLS_NIBBLE then
            dissect_bier(source(at), pinfo, root, "mpls")
        end
    end
end
register_postdissector(finder)

-- Echo: draft-ietf-bier-ping §3. Revision 7 gives the type eight bits, and revision 28 six.

local ECHO_KINDS = { [0x1010] = { 7, 1 }, [0x1020] = { 7, 2 }, [0x1040] = { 28, 1 }, [0x1080] = { 28, 2 } }
local SECONDS_1900_TO_1970 = 2208988800
local PTP = 3

local function add_time(tree, field, range, format)
    local seconds, fraction = range(0, 4):uint(), range(4, 4):uint()
    if seconds == 0 and fraction == 0 then return end
    if format ~= PTP then
        seconds, fraction = (seconds - SECONDS_1900_TO_1970) % 0x100000000, math.floor(fraction / 2 ^ 32 * 1e9)
    end
    tree:add(field, range, NSTime.new(seconds, fraction % 1000000000))
end

local function add_address(tree, range)
    if range:len() ~= 4 and range:len() ~= 16 then refuse("An address has " .. range:len() .. " bytes") end
    return tree:add(range:len() == 4 and e.ipv4 or e.ipv6, range)
end

local function add_set(tree, take)
    local set = take(1)
    tree:add(e.set, set)
    tree:add(e.sub_domain, take(1))
    tree:add(e.bsl_code, take(2)(0, 1))
    tree:append_text(", BFR-ids " .. add_bits(tree, e.bitstring, e.bfr_id, take(), set:uint()))
end

-- `readers` has a function for each type that is known.
local function add_tlvs(tree, range, field, readers)
    local take, left = reader(range)
    while left() > 0 do
        local code = take(2)
        local value = take(take(2):uint())
        local item = tree:add(field, code):set_len(4 + value:len())
        local read = readers[code:uint()]
        if read then read(item, (reader(value))) else item:add(e.value, value) end
    end
end

local function add_mapping(tree, take)
    tree:add(e.mtu, take(2))
    local kind = take(1)
    tree:add(e.address_type, kind)
    tree:add(e.flags, take(1))
    if not ADDRESS_TYPES[kind:uint()] then refuse("The address type is not known") end
    local size = kind:uint() <= 2 and 4 or 16
    add_address(tree, take(size)):append_text(" (neighbour)")
    if kind:uint() % 2 == 0 then
        tree:add(e.ifindex, take(4))
    else
        add_address(tree, take(size)):append_text(" (interface)")
    end
    add_tlvs(tree, take(take(2):uint()), e.sub_tlv, { [2] = add_set })
end

local function add_responder(tree, take)
    tree:add(e.responder, take(4)(2, 2))
end

-- The revisions disagree on the number for IPv6, so the length decides.
local function add_typed_address(tree, take)
    take(4)
    add_address(tree, take())
end

local function add_fault(tree, take)
    tree:add(e.fault, take(4))
    tree:add(e.value, take())
end

local function add_echo(range, pinfo, tree)
    local take = reader(range)
    local start = take(4)(0, 2)
    local kind = ECHO_KINDS[start:uint()] or refuse("The version or type is not known")
    tree:add(e.revision, start, kind[1]):set_generated()
    tree:add(e.type, start, kind[2])
    local word, length = take(4), nil
    -- Revision 7 may have no length. Then these bytes hold a format and a reply mode, which are never 0.
    if kind[1] == 28 or word(0, 2):uint() == 0 then
        tree:add(e.length, word)
        length, word = word:uint(), take(4)
    end
    add_all(tree, word(0, 1), e.sent_format, e.received_format)
    tree:add(e.reply_mode, word(1, 1))
    tree:add(e.return_code, word(2, 1))
    tree:add(e.handle, take(4))
    local sequence = take(4)
    tree:add(e.sequence, sequence)
    local outcome = kind[2] == 2 and ": " .. (RETURN_CODES[word(2, 1):uint()] or "Unassigned code") or ""
    pinfo.cols.info:set(string.format("%s %d%s", MESSAGE_TYPES[kind[2]], sequence:uint(), outcome))
    add_time(tree, e.sent, take(8), word:bitfield(0, 4))
    add_time(tree, e.received, take(8), word:bitfield(4, 4))
    if length and length ~= range:len() then refuse("The length is wrong") end
    add_tlvs(tree, take(), e.tlv, {
        add_set, add_set, add_set, add_mapping, add_responder, add_typed_address, add_typed_address,
        kind[1] == 7 and add_typed_address or add_fault,
    })
end

function echo.dissector(buffer, pinfo, root)
    -- Linux also hands the port out as an ephemeral source port.
    if buffer:len() == 0 or buffer(0, 1):uint() ~= 0x10 then return 0 end
    pinfo.cols.protocol:set("BIER Echo")
    local tree = root:add(echo, buffer())
    guarded(tree, bad_echo, function() add_echo(buffer(), pinfo, tree) end)
    return buffer:len()
end

local udp_ports, echo_port = DissectorTable.get("udp.port"), echo.prefs.port
udp_ports:add(echo_port, echo)

function echo.prefs_changed()
    udp_ports:remove(echo_port, echo)
    echo_port = echo.prefs.port
    udp_ports:add(echo_port, echo)
end
