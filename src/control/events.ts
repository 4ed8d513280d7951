/** What the threads tell the application, and how an error travels between threads. */
import { FlowError, type FlowErrorType } from '../flow/errors.js';
import { OutOfMemoryError } from '../memory/slabs.js';
import { SetupError, UsageError } from '../ports/errors.js';
import type { LogLevel } from '../ports/port.js';
import type { Aged } from './actions/ageing.js';

export type ThreadEvent =
  | { readonly type: 'ready'; readonly worker?: string }
  | { readonly type: 'failed'; readonly error: PackedError }
  | { readonly type: 'drained' }
  | { readonly type: 'aged'; readonly aged: Aged }
  | { readonly type: 'log'; readonly level: LogLevel; readonly message: string };

export type Emit = (event: ThreadEvent) => void;

export interface Request {
  readonly call: string;
  readonly values: unknown[];
}

export type Answer = { readonly result: unknown } | { readonly error: PackedError };

export interface PackedError {
  readonly name: string;
  readonly message: string;
  readonly stack?: string;
  readonly type?: FlowErrorType;
  readonly item?: number;
  readonly action?: number;
  readonly field?: string;
}

export function packError(error: unknown): PackedError {
  if (error instanceof OutOfMemoryError) return { name: 'FlowError', type: 'unspecified', message: error.message };
  const { name, message, stack, type, item, action, field } = error as FlowError;
  return { name, message, stack, type, item, action, field };
}

export function unpackError(packed: PackedError): Error {
  if (packed.type) return new FlowError(packed.type, packed.message, packed);
  if (packed.name === 'SetupError') return new SetupError(packed.message);
  if (packed.name === 'UsageError') return new UsageError(packed.message);
  return Object.assign(new Error(packed.message), { stack: packed.stack });
}
