// BIRD in a node of a lab. It ends with the lab.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

/** Gives the function that runs a command of birdc. */
export function startBird(lab, node, config) {
  const file = join(lab.paths(node).directory, 'bird.conf');
  writeFileSync(file, `log stderr all;\nprotocol device {}\n${config}`);
  const socket = ['-s', `${file}.socket`];
  lab.spawn(node, 'bird', ['-f', '-c', file, ...socket]);
  return (command) => lab.run(node, 'birdc', [...socket, command]);
}
