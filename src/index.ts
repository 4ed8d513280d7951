export * from './api/index.js';
export { runScript, type ScriptOptions, type ScriptProblem } from './command/script.js';
