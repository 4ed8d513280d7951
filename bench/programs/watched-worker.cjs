/** Runs a worker's task, and tells how many garbage collections its thread had from when it was ready. */
const { GCProfiler } = require('node:v8');
const { parentPort, workerData } = require('node:worker_threads');
const datapath = require('../../dist/bundle/datapath.cjs');

const profiler = new GCProfiler();
const post = parentPort.postMessage.bind(parentPort);
parentPort.postMessage = ({ type }) => {
  if (type !== 'ready') return;
  profiler.start();
  post(type);
};
(datapath.default ?? datapath)(workerData);
post(profiler.stop().statistics.length);
