/** `weir-forwarder/ring` */
export { Ring, type RingOptions, type RingValues } from './memory/ring.js';
