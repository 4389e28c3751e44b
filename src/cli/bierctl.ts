import { addDaemonCommands } from './daemon-commands.js';
import { addDoctorCommand } from './doctor-command.js';
import { addInitCommand } from './init/command.js';
import { addLabCommands } from './lab-commands.js';
import { addPacketCommands } from './packet-commands.js';
import { addOamCommands } from './oam-commands.js';
import { createProgram } from './program.js';

const EXAMPLES = `
Examples:
  sudo bierctl demo                  watch multicast cross a network of routers on this machine
  bierctl init 10.0.0.2 10.0.0.3     a first configuration, for multicast with these machines
  sudo bierctl show bift             the forwarding table, with next hops and traffic
  sudo bierctl show flows --json     the same for scripts
  sudo bierctl trace 2,5-9           find the router where packets for these BFR-ids are lost
  sudo bierctl reload                apply the configuration file again`;

const program = createProgram('bierctl', 'Inspects and controls bierd, and builds labs of routers.');
addDaemonCommands(program);
addPacketCommands(program);
addOamCommands(program);
addInitCommand(program);
addDoctorCommand(program);
addLabCommands(program);
export const bierctl = program.addHelpText('after', EXAMPLES);
