/**
 * How large a port's rings are, and whether its sockets share the pool's frames as their UMEM.
 *
 * Sharing spares each packet a copy, but the kernel gives every socket a record of about 128 bytes for each frame of its
 * UMEM, and the pool grows with every socket that shares it. So only a few queues share, and each of the others has a
 * private UMEM, with just the frames of its own rings. Memory then grows in step with the queues.
 */

export const MOST_SHARING_QUEUES = 8;
/** In frames. The largest lets a worker be away for 4 ms at half a million packets a second. */
const SHARED_RING = { least: 64, most: 2048 };
const PRIVATE_RING = { least: 512, most: 1024 };
/** What a port's private rings keep to while they can, and what they may grow to for the sake of its card. */
const PORT_FRAMES = { usual: 2 ** 16, most: 2 ** 18 };
/**
 * Beyond the card's own ring. mlx5 takes 64 frames at once or none, and a receiver returns them 32 or more at once, so
 * with less than the sum each could wait for the other.
 */
const SLACK = 128;
/** For a driver that does not say. */
const USUAL_CARD_RING = 256;

/** What the forwarder's other ports have left. */
export interface Leftover {
  readonly spareFrames: number;
  readonly sharingQueues: number;
}

export interface Sizes {
  /** Undefined if the port cannot share. */
  readonly sharedRing?: number;
  readonly privateRing: number;
  /** Of the pool: its rings' if it shares, and otherwise a burst that it has copied out. */
  readonly framesHeld: number;
}

const powerBelow = (value: number): number => 2 ** Math.floor(Math.log2(Math.max(1, value)));
const clamp = (value: number, { least, most }: typeof SHARED_RING): number => Math.max(least, Math.min(most, value));

/** The smallest fill ring that keeps a card's ring full in zero-copy mode. */
export const ringToFill = (cardRing: number): number =>
  2 ** Math.ceil(Math.log2((cardRing || USUAL_CARD_RING) + SLACK));

/** A port takes up to half of the spare frames, which leaves some for the next. No ring is below `needed` if it can be helped. */
export function chooseSizes(queues: number, needed: number, { spareFrames, sharingQueues }: Leftover): Sizes {
  const rings = 2 * queues;
  const sharedRing = Math.max(needed, clamp(powerBelow(spareFrames / 2 / rings), SHARED_RING));
  const privateRing = Math.max(
    Math.min(needed, powerBelow(PORT_FRAMES.most / queues)),
    clamp(powerBelow(PORT_FRAMES.usual / queues), PRIVATE_RING),
  );
  // A larger ring weighs on the pool as several queues do.
  const weight = queues * Math.max(1, sharedRing / SHARED_RING.most);
  return sharingQueues + weight <= MOST_SHARING_QUEUES && rings * sharedRing <= spareFrames
    ? { sharedRing, privateRing, framesHeld: rings * sharedRing }
    : { privateRing, framesHeld: 2 * SHARED_RING.least };
}
