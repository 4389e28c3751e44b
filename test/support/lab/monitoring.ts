// Other people's readers of what bierd writes for monitoring.
import { execFileSync } from 'node:child_process';

/** Names that mean something to a terminal, DOT, XML or Prometheus, each with the text that it must show as. */
export const AWKWARD_NAMES = [
  ['\x1b[31mred\x07', '\\u{1b}[31mred\\u{7}'],
  ['two\nlines\r', 'two\\u{a}lines\\u{d}'],
  ['left\u202eright\uffff', 'left\\u{202e}right\\u{ffff}'],
  ...['a" -> "b', 'x"} 1', '\\N \\l ends\\', '<b>&amp;</b> ]]>', "it's Zürich 北京"].map((name) => [
    name,
    name,
  ]),
];

function python(script, input) {
  const program = `import json, sys\ntext = sys.stdin.buffer.read().decode()\n${script}`;
  return JSON.parse(
    execFileSync('/usr/bin/python3', ['-c', program], { input, maxBuffer: 1 << 26 }).toString(),
  );
}

/** `{ metric, value, ...labels }` for each sample, by Prometheus's own Python parser. */
export function readMetrics(text) {
  return python(
    `from prometheus_client.parser import text_string_to_metric_families as read
print(json.dumps([dict(s.labels, metric=s.name, value=s.value) for f in read(text) for s in f.samples]))`,
    text,
  );
}

/** The `tags` that occur and the `texts` that are drawn. Throws unless it is well-formed. */
export function readSvg(svg) {
  return python(
    `from xml.etree.ElementTree import fromstring
nodes = [(node.tag.split('}')[1], node.text) for node in fromstring(text.encode()).iter()]
print(json.dumps({'tags': sorted({tag for tag, _ in nodes}), 'texts': [t for tag, t in nodes if tag == 'text']}))`,
    svg,
  );
}

/** The same for what Graphviz makes of a DOT file. */
export function readDot(dot) {
  return readSvg(execFileSync('dot', ['-Tsvg'], { input: dot }));
}
