export * from './api/index.js';
export { runScript, type ScriptOptions, type ScriptProblem } from './command/script.js';
export { Forwarder, type ForwarderOptions } from './operate/forwarder.js';
