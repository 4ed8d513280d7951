/** Declares a record once, for TypeScript, the code generator and the kernel alike. Members align as they do in C. */

const SCALAR_SIZES = { u8: 1, u16: 2, u32: 4, u64: 8, f64: 8 };

export const CACHE_LINE = 64;
export const PAGE = 4096;

export type Scalar = keyof typeof SCALAR_SIZES;

export interface Member<T extends Scalar | 'bytes' = Scalar> {
  readonly type: T;
  readonly offset: number;
  readonly size: number;
}

export interface Declaration<T extends Scalar | 'bytes' = Scalar | 'bytes'> {
  readonly type: T;
  readonly size: number;
  readonly alignment: number;
}

export type Layout<D> = {
  readonly [K in keyof D]: Member<D[K] extends Scalar ? D[K] : D[K] extends Declaration<infer T> ? T : never>;
} & { readonly SIZE: number };

export function bytes(size: number, alignment = 1): Declaration<'bytes'> {
  return { type: 'bytes', size, alignment };
}

/** A member that starts a cache line, because another thread writes what lies before it. */
export function onNewLine<T extends Scalar>(type: T): Declaration<T> {
  return { type, size: SCALAR_SIZES[type], alignment: CACHE_LINE };
}

export function alignUp(value: number, alignment: number): number {
  return Math.ceil(value / alignment) * alignment;
}

export function layout<const D extends Record<string, Scalar | Declaration>>(members: D): Layout<D> {
  let end = 0;
  let widest = 1;
  const placed = Object.entries(members).map(([name, member]) => {
    const { type, size, alignment } =
      typeof member === 'string'
        ? { type: member, size: SCALAR_SIZES[member], alignment: SCALAR_SIZES[member] }
        : member;
    const offset = alignUp(end, alignment);
    end = offset + size;
    widest = Math.max(widest, alignment);
    return [name, { type, offset, size }];
  });
  return Object.fromEntries([...placed, ['SIZE', alignUp(end, widest)]]);
}
